//! Detects when a residual has stopped falling.

/// The definition of a plateau: `patience` consecutive iterations in which the residual does not fall by the
/// fraction `min_improvement`.
#[derive(Clone, Copy)]
pub(super) struct Plateau {
    pub min_improvement: f64,
    pub patience: usize,
}

/// Watches a sequence of residuals for a [`Plateau`].
pub(super) struct PlateauDetector {
    plateau: Plateau,
    /// The residual at its last sufficient improvement, against which later ones are compared to detect a
    /// plateau. It starts at ∞.
    last_improved: f64,
    /// The number of iterations since the residual last improved enough. A plateau is reached when this
    /// equals the patience.
    waited: usize,
}

impl PlateauDetector {
    pub fn new(plateau: Plateau) -> Self {
        Self { plateau, last_improved: f64::INFINITY, waited: 0 }
    }

    /// Records one iteration's residual, and returns whether `patience` iterations have passed without enough
    /// improvement.
    pub fn observe(&mut self, residual: f64) -> bool {
        self.waited += 1;
        if residual < (1.0 - self.plateau.min_improvement) * self.last_improved {
            (self.last_improved, self.waited) = (residual, 0);
        }
        self.waited >= self.plateau.patience
    }

    /// Records one iteration's residual, and returns whether a plateau has been reached. Each plateau doubles
    /// the patience, so that the costly checks that it triggers stay rare.
    pub fn reached(&mut self, residual: f64) -> bool {
        let reached = self.observe(residual);
        if reached {
            self.plateau.patience *= 2;
        }
        reached
    }
}
