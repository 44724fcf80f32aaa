//! The progress bar of a long solve.

use std::time::{Duration, Instant};

use ferrot::Progress;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A solve shorter than this shows nothing.
const DELAY: Duration = Duration::from_millis(500);
const STEPS: u64 = 1000;

/// Shows how far the residual has fallen towards the tolerance, on a log scale. It draws on standard error
/// if that is a terminal, and clears itself when dropped.
pub struct Bar {
    start: Instant,
    tolerance: f64,
    bar: Option<ProgressBar>,
}

impl Bar {
    pub fn new(tolerance: f64) -> Self {
        Self { start: Instant::now(), tolerance, bar: None }
    }

    pub fn update(&mut self, progress: Progress) {
        if self.start.elapsed() < DELAY {
            return;
        }
        let bar = self.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{elapsed:>4} {bar:24} {wide_msg}")
                .unwrap_or_else(|_| ProgressStyle::default_bar());
            ProgressBar::new(STEPS)
                .with_style(style)
                .with_elapsed(self.start.elapsed())
                .with_finish(ProgressFinish::AndClear)
        });
        let done = (progress.residual.ln() / self.tolerance.ln()).clamp(0.0, 1.0);
        bar.set_position((done * STEPS as f64) as u64);
        bar.set_message(format!(
            "iteration {}, eps {:.1e}, residual {:.1e}",
            progress.iterations, progress.epsilon, progress.residual
        ));
    }
}
