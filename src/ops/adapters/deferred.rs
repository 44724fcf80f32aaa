//! A geometry that is uploaded only if an operator is called.

use std::sync::{Arc, OnceLock};

use super::DeferredUpload;
use crate::error::Result;
use crate::numeric::Matrix;
use crate::ops::{Features, Operators, Outlook, Pass, Sink, Softmin};

/// Its passes are single ones, whose results come back to the host.
pub(crate) struct Deferred {
    upload: DeferredUpload,
    uploaded: OnceLock<Result<Arc<dyn Operators>>>,
}

impl Deferred {
    pub fn new(upload: DeferredUpload) -> Self {
        Self { upload, uploaded: OnceLock::new() }
    }

    fn operators(&self) -> Result<Arc<dyn Operators>> {
        // Not `get_or_init`, whose lock would be held across parallel work.
        self.uploaded.get().cloned().unwrap_or_else(|| {
            let operators = (self.upload)();
            self.uploaded.get_or_init(|| operators).clone()
        })
    }
}

impl Operators for Deferred {
    fn softmin_with(&self, pass: Pass, outlook: Outlook) -> Result<Softmin> {
        self.operators()?.softmin_with(pass, outlook)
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
        if let Some(Ok(operators)) = self.uploaded.get() {
            operators.release();
        }
    }
}
