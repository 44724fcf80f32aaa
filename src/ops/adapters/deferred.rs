//! A geometry that is uploaded only if an operator is called.

use std::sync::{Arc, OnceLock};

use super::DeferredUpload;
use crate::error::Result;
use crate::numeric::Matrix;
use crate::ops::{Features, Operators, Pass, PassHint, Sink, Softmin};

/// It offers no iterations on a device and no writing into one's memory, so asking for those uploads nothing.
pub(crate) struct Deferred {
    upload: DeferredUpload,
    uploaded: OnceLock<Arc<dyn Operators>>,
}

impl Deferred {
    pub fn new(upload: DeferredUpload) -> Self {
        Self { upload, uploaded: OnceLock::new() }
    }

    /// `None` until an operator has been called.
    pub fn uploaded(&self) -> Option<&Arc<dyn Operators>> {
        self.uploaded.get()
    }

    fn operators(&self) -> Result<&Arc<dyn Operators>> {
        // Not `get_or_init` around the upload, whose lock would be held across parallel work.
        let operators = self.uploaded().cloned().map_or_else(&self.upload, Ok)?;
        Ok(self.uploaded.get_or_init(|| operators))
    }
}

impl Operators for Deferred {
    fn softmin_with(&self, pass: Pass, hint: PassHint) -> Result<Softmin> {
        self.operators()?.softmin_with(pass, hint)
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        self.operators()?.mean_cost(pass)
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        self.operators()?.average(pass, features)
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.operators()?.best(pass, k, sink)
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        self.operators()?.entries(pass, floors, sink)
    }

    fn release(&self) {
        if let Some(operators) = self.uploaded() {
            operators.release();
        }
    }
}
