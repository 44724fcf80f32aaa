//! The progress bar that long solves and flows show on a terminal.

use std::time::{Duration, Instant};

use ferrot::Progress;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// How long the work runs before the progress bar appears, so that short runs show none.
const DELAY: Duration = Duration::from_millis(500);
/// The progress bar's resolution: the number of positions from empty to full.
const STEPS: u64 = 1000;

/// A progress bar on standard error, drawn only if that is a terminal, and erased when dropped.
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
    /// Updates the progress bar to the completed fraction `done`, from 0 to 1, with `message` beside it. Does
    /// nothing until [`DELAY`] has passed.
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

    /// Updates the bar with a solve's progress, measured as `ln(residual) / ln(tolerance)`: empty at a
    /// residual of 1, and full at the tolerance.
    pub fn show_solve(&mut self, Progress { iterations, residual, epsilon, .. }: Progress, tolerance: f64) {
        self.show(residual.ln() / tolerance.ln(), || {
            format!("iteration {iterations}, eps {epsilon:.1e}, residual {residual:.1e}")
        });
    }
}
