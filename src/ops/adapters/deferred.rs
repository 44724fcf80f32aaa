//! Lazy uploading: a geometry that is uploaded only when one of its operators is first called.

use std::sync::{Arc, OnceLock};

use super::DeferredUpload;
use crate::error::Result;
use crate::numeric::Matrix;
use crate::ops::{Features, Operators, Pass, PassHint, Sink, Softmin};

/// Operators that upload their geometry on first use. They support neither [`Operators::resident`] nor
/// [`Operators::write_means`], so calling those triggers no upload.
pub(crate) struct Deferred {
    upload: DeferredUpload,
    uploaded: OnceLock<Arc<dyn Operators>>,
}

impl Deferred {
    pub fn new(upload: DeferredUpload) -> Self {
        Self { upload, uploaded: OnceLock::new() }
    }

    /// Returns the uploaded operators, or `None` if no call has triggered the upload yet.
    pub fn uploaded(&self) -> Option<&Arc<dyn Operators>> {
        self.uploaded.get()
    }

    fn operators(&self) -> Result<&Arc<dyn Operators>> {
        // The upload runs outside `get_or_init`, whose lock would otherwise be held across parallel work.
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
