//! A GPU that takes the large problems for as long as it works, and the CPU once it fails.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::auto::{self, GpuChoice, TOO_SMALL};
use crate::backend::gpu::{Context, lock};
use crate::error::{Error, Result};
use crate::numeric::Matrix;
use crate::ops::adapters::{Deferred, DeferredUpload};
use crate::ops::meter::DeviceChoice;
use crate::ops::resident::Resident;
use crate::ops::{Features, Meter, Operators, Pass, PassHint, RowsOfMeans, Sink, Softmin};
use crate::strategy::devices::MIN_GIVEN_GPU_WORK;

/// How long a device keeps to the CPU after its GPU fails. A driver takes some seconds to reset a GPU.
const PAUSE: Duration = Duration::from_secs(10);

/// Chooses the device for passes of so many multiply-adds. The meter records the time that choosing takes.
pub(super) type Chooser = fn(usize, &Meter) -> Result<GpuChoice>;

const GPU_FAILED: &str = "the GPU failed";

/// Shared by the clones of a device, so that they all leave a failed GPU.
pub(super) struct Fallback {
    /// Without one, `choose` is asked.
    given: Option<Arc<Context>>,
    choose: Chooser,
    pause: Duration,
    /// The GPU of the last large problem, unless it has failed since.
    in_use: Mutex<Option<Arc<Context>>>,
    first_failure: OnceLock<Error>,
    last_failed_at: Mutex<Option<Instant>>,
}

/// The best hardware GPU takes the problems that it is measured to be faster on.
impl Default for Fallback {
    fn default() -> Self {
        Self::choosing(auto::choose, PAUSE)
    }
}

impl Fallback {
    pub fn choosing(choose: Chooser, pause: Duration) -> Self {
        Self {
            given: None,
            choose,
            pause,
            in_use: Mutex::default(),
            first_failure: OnceLock::new(),
            last_failed_at: Mutex::default(),
        }
    }

    pub fn of(gpu: Arc<Context>) -> Self {
        Self { given: Some(gpu), ..Self::default() }
    }

    pub fn given(&self) -> Option<&Arc<Context>> {
        self.given.as_ref()
    }

    pub fn failure(&self) -> Option<&Error> {
        self.first_failure.get()
    }

    pub fn in_use(&self) -> Option<Arc<Context>> {
        lock(&self.in_use).clone()
    }

    fn last_failed_at(&self) -> Option<Instant> {
        *lock(&self.last_failed_at)
    }

    /// The GPU, if a pass of this many multiply-adds should run on it. One that cannot be opened counts as a failure.
    pub fn gpu_for(&self, work: usize, meter: &Meter) -> Option<Arc<Context>> {
        let last_failed_at = self.last_failed_at();
        let (gpu, reason) = match &self.given {
            _ if last_failed_at.is_some_and(|time| time.elapsed() < self.pause) => (None, GPU_FAILED),
            // It cannot be opened again from here.
            Some(gpu) if last_failed_at.is_some() && gpu.breakdown().is_some() => (None, GPU_FAILED),
            Some(gpu) if work >= MIN_GIVEN_GPU_WORK => {
                (Some(gpu.clone()), "the problem is large enough for the GPU")
            }
            Some(_) => (None, TOO_SMALL),
            None => (self.choose)(work, meter)
                .inspect_err(|error| self.leave_gpu(error))
                .unwrap_or((None, GPU_FAILED)),
        };
        meter.record_choice(DeviceChoice { work, is_gpu: gpu.is_some(), reason });
        gpu.inspect(|gpu| *lock(&self.in_use) = Some(gpu.clone()))
    }

    /// Whether the CPU takes over after this error.
    pub fn recovers_from(&self, error: &Error) -> bool {
        let is_gpu_failure = matches!(error, Error::Gpu(_));
        if is_gpu_failure {
            self.leave_gpu(error);
        }
        is_gpu_failure
    }

    fn leave_gpu(&self, error: &Error) {
        self.first_failure.get_or_init(|| error.clone());
        *lock(&self.last_failed_at) = Some(Instant::now());
        *lock(&self.in_use) = None;
    }
}

/// A geometry on a GPU, which moves to the CPU for good when that fails.
pub(super) struct WithFallback {
    fallback: Arc<Fallback>,
    /// The device's last failure before this upload.
    earlier_failure: Option<Instant>,
    gpu: Arc<dyn Operators>,
    cpu: Deferred,
}

impl WithFallback {
    pub fn new(fallback: &Arc<Fallback>, gpu: Arc<dyn Operators>, upload_to_cpu: DeferredUpload) -> Self {
        Self {
            fallback: fallback.clone(),
            earlier_failure: fallback.last_failed_at(),
            gpu,
            cpu: Deferred::new(upload_to_cpu),
        }
    }

    /// Why it has left the GPU, if it has.
    fn failure(&self) -> Option<&Error> {
        self.fallback.failure().filter(|_| self.fallback.last_failed_at() != self.earlier_failure)
    }

    fn run<T>(&self, mut operator: impl FnMut(&dyn Operators) -> Result<T>) -> Result<T> {
        if self.failure().is_none() {
            match operator(&*self.gpu) {
                Err(error) if self.fallback.recovers_from(&error) => {}
                result => return result,
            }
        }
        operator(&self.cpu)
    }

    /// A pass that has given some of its entries cannot start again, so its error stands.
    fn select(&self, sink: Sink, pick: impl Fn(&dyn Operators, Sink) -> Result<()>) -> Result<()> {
        let mut has_begun = false;
        self.run(|operators| match self.failure() {
            Some(error) if has_begun => Err(error.clone()),
            _ => pick(operators, &mut |entry| {
                has_begun = true;
                sink(entry)
            }),
        })
    }
}

impl Operators for WithFallback {
    fn softmin_with(&self, pass: Pass, hint: PassHint) -> Result<Softmin> {
        self.run(|operators| operators.softmin_with(pass, hint))
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        self.run(|operators| operators.mean_cost(pass))
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        self.run(|operators| operators.average(pass, features))
    }

    fn write_means(&self, pass: Pass, features: Features, rows: RowsOfMeans) -> Result<bool> {
        self.run(|operators| operators.write_means(pass, features, rows))
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.select(sink, |operators, sink| operators.best(pass, k, sink))
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        self.select(sink, |operators, sink| operators.entries(pass, floors, sink))
    }

    fn resident(&self, epsilon: f64) -> Option<Resident<'_>> {
        let resident = self.gpu.resident(epsilon).filter(|_| self.failure().is_none())?;
        Some(Resident { recovers_from: Box::new(|error| self.fallback.recovers_from(error)), ..resident })
    }

    fn release(&self) {
        self.cpu.uploaded().unwrap_or(&self.gpu).release();
    }
}
