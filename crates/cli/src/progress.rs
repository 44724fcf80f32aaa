//! The progress bar of long work.

use std::time::{Duration, Instant};

use ferrot::Progress;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Work shorter than this shows nothing.
const DELAY: Duration = Duration::from_millis(500);
const STEPS: u64 = 1000;

/// Draws on standard error if that is a terminal, and clears itself when dropped.
pub struct Bar {
    start: Instant,
    bar: Option<ProgressBar>,
}

impl Default for Bar {
    fn default() -> Self {
        Self { start: Instant::now(), bar: None }
    }
}

impl Bar {
    /// `done` runs from 0 to 1.
    pub fn show(&mut self, done: f64, message: impl FnOnce() -> String) {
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
        bar.set_position((done.clamp(0.0, 1.0) * STEPS as f64) as u64);
        bar.set_message(message());
    }

    /// How far the residual has fallen towards the tolerance, on a log scale.
    pub fn show_solve(&mut self, Progress { iterations, residual, epsilon, .. }: Progress, tolerance: f64) {
        self.show(residual.ln() / tolerance.ln(), || {
            format!("iteration {iterations}, eps {epsilon:.1e}, residual {residual:.1e}")
        });
    }
}
