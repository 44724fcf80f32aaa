//! Tells when a residual has stopped falling.

/// A stretch of `patience` iterations in which the residual does not fall by the share `min_improvement`.
#[derive(Clone, Copy)]
pub(super) struct Plateau {
    pub min_improvement: f64,
    pub patience: usize,
}

/// Watches the residuals for a [`Plateau`].
pub(super) struct PlateauDetector {
    plateau: Plateau,
    /// The residual at the last improvement, and the iterations since.
    last_improved: f64,
    waited: usize,
}

impl PlateauDetector {
    pub fn new(plateau: Plateau) -> Self {
        Self { plateau, last_improved: f64::INFINITY, waited: 0 }
    }

    /// Counts an iteration, and says whether the patience has run out.
    pub fn observe(&mut self, residual: f64) -> bool {
        self.waited += 1;
        if residual < (1.0 - self.plateau.min_improvement) * self.last_improved {
            (self.last_improved, self.waited) = (residual, 0);
        }
        self.waited >= self.plateau.patience
    }

    /// The same, and the patience then doubles, so that audits stay rare.
    pub fn reached(&mut self, residual: f64) -> bool {
        let reached = self.observe(residual);
        if reached {
            self.plateau.patience *= 2;
        }
        reached
    }
}
