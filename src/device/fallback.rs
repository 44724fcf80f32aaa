//! A GPU that takes the large problems for as long as it works, and the CPU after that.

use std::sync::{Arc, OnceLock};

use super::engine::Engine;
use super::gpus::faster_gpu;
use crate::error::{Error, Result};
use crate::numeric::Matrix;
use crate::ops::adapters::DeferredUpload;
use crate::ops::resident::Resident;
use crate::ops::{AffineUpdate, Features, Operators, Pass, PassForecast, Sink};

/// A GPU that the user has chosen takes the passes of this many multiply-adds or more. Below that, the CPU's whole solve
/// takes about a tenth of a second, which is less than compiling the shaders.
const MIN_GIVEN_WORK: usize = 1 << 28;

/// Shared by the clones of a device, so that they all leave a failed GPU.
#[derive(Default)]
pub(super) struct Fallback {
    /// Without one, the best hardware GPU takes the problems that it is measured to be faster on.
    given: Option<Engine>,
    used: OnceLock<Engine>,
    failure: OnceLock<Error>,
}

impl Fallback {
    pub fn of(gpu: Engine) -> Self {
        Self { given: Some(gpu), ..Self::default() }
    }

    pub fn given(&self) -> Option<&Engine> {
        self.given.as_ref()
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    pub fn in_use(&self) -> Option<&Engine> {
        self.used.get().filter(|_| self.failure().is_none())
    }

    /// The GPU, if a pass of this many multiply-adds should run on it.
    pub fn gpu_for(&self, work: usize) -> Option<Engine> {
        if self.failure().is_some() {
            return None;
        }
        let gpu = match &self.given {
            Some(gpu) => (work >= MIN_GIVEN_WORK).then(|| gpu.clone()),
            None => faster_gpu(work),
        }?;
        Some(self.used.get_or_init(|| gpu).clone())
    }

    /// Whether the CPU takes over after this error, as it does from then on.
    pub fn recovers_from(&self, error: &Error) -> bool {
        let is_gpu_failure = matches!(error, Error::Gpu(_));
        if is_gpu_failure {
            self.failure.get_or_init(|| error.clone());
        }
        is_gpu_failure
    }
}

/// A geometry on a GPU, which moves to the CPU when that fails.
pub(super) struct WithFallback {
    fallback: Arc<Fallback>,
    gpu: Arc<dyn Operators>,
    upload_to_cpu: DeferredUpload,
    cpu: OnceLock<Arc<dyn Operators>>,
}

impl WithFallback {
    /// Takes the CPU at once if the upload to the GPU failed, or was past the GPU's limits.
    pub fn wrap(
        fallback: &Arc<Fallback>,
        gpu: Result<Arc<dyn Operators>>,
        upload_to_cpu: DeferredUpload,
    ) -> Result<Arc<dyn Operators>> {
        match gpu {
            Ok(gpu) => {
                Ok(Arc::new(Self { fallback: fallback.clone(), gpu, upload_to_cpu, cpu: OnceLock::new() }))
            }
            Err(error) if fallback.recovers_from(&error) || matches!(error, Error::TooLarge(_)) => {
                upload_to_cpu()
            }
            error => error,
        }
    }

    fn run<T>(&self, mut operator: impl FnMut(&dyn Operators) -> Result<T>) -> Result<T> {
        if self.fallback.failure().is_none() {
            match operator(&*self.gpu) {
                Err(error) if self.fallback.recovers_from(&error) => {}
                result => return result,
            }
        }
        // Not `get_or_init` around the upload, whose lock would be held across parallel work.
        let cpu = self.cpu.get().cloned().map_or_else(|| (self.upload_to_cpu)(), Ok)?;
        operator(&**self.cpu.get_or_init(|| cpu))
    }

    /// A pass that has given some of its entries cannot start again, so its error stands.
    fn select(&self, sink: Sink, pick: impl Fn(&dyn Operators, Sink) -> Result<()>) -> Result<()> {
        let mut has_begun = false;
        self.run(|operators| match self.fallback.failure() {
            Some(error) if has_begun => Err(error.clone()),
            _ => pick(operators, &mut |entry| {
                has_begun = true;
                sink(entry)
            }),
        })
    }
}

impl Operators for WithFallback {
    fn softmin(&self, pass: Pass) -> Result<Vec<f64>> {
        self.run(|operators| operators.softmin(pass))
    }

    fn softmin_before(&self, pass: Pass, update: &AffineUpdate) -> Result<Vec<f64>> {
        self.run(|operators| operators.softmin_before(pass, update))
    }

    fn sums_both_sides(&self) -> bool {
        self.gpu.sums_both_sides()
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        self.run(|operators| operators.mean_cost(pass))
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        self.run(|operators| operators.average(pass, features))
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.select(sink, |operators, sink| operators.best(pass, k, sink))
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        self.select(sink, |operators, sink| operators.entries(pass, floors, sink))
    }

    fn resident(&self, epsilon: f64) -> Option<Resident<'_>> {
        let resident = self.gpu.resident(epsilon).filter(|_| self.fallback.failure().is_none())?;
        Some(Resident { recovers_from: Box::new(|error| self.fallback.recovers_from(error)), ..resident })
    }

    fn roundoff(&self) -> f64 {
        self.gpu.roundoff()
    }

    /// The GPU's answer throughout, as a pass's truncation tolerance must not change between its asking and its use.
    fn truncates(&self) -> bool {
        self.gpu.truncates()
    }

    fn forecast(&self, forecast: PassForecast) {
        self.cpu.get().unwrap_or(&self.gpu).forecast(forecast);
    }
}
