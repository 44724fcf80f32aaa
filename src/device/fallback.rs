//! Falling back from a GPU to the CPU. [`Fallback`] decides which problems go to the GPU and remembers its
//! failures, and [`WithFallback`] moves a solve to the CPU when its GPU fails midway.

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

/// How long a device stays on the CPU after a GPU failure before it tries the GPU again. A driver takes a few
/// seconds to reset a GPU.
const RETRY_DELAY: Duration = Duration::from_secs(10);

/// A function that chooses the CPU or a GPU, given the multiply-adds of one dense pass. The meter records the
/// time spent in opening and timing the GPU.
pub(super) type Chooser = fn(usize, &Meter) -> Result<GpuChoice>;

const GPU_FAILED: &str = "the GPU failed";

/// The state of a device that uses a GPU for large problems and the CPU otherwise. The device's clones share
/// it, so that they all stop using a GPU that fails.
pub(super) struct Fallback {
    /// The GPU that the user opened, for `Device::or_cpu`. It is `None` for `Device::auto`, which finds a GPU
    /// itself.
    given_gpu: Option<Arc<Context>>,
    choose: Chooser,
    /// How long to stay on the CPU after a GPU failure.
    retry_delay: Duration,
    /// The GPU that was last chosen for a problem, or `None` if none has been or it has failed since.
    gpu_in_use: Mutex<Option<Arc<Context>>>,
    first_failure: OnceLock<Error>,
    last_failed_at: Mutex<Option<Instant>>,
}

/// The GPU policy of `Device::auto`, which uses the best hardware GPU wherever it is measured to beat the
/// CPU.
impl Default for Fallback {
    fn default() -> Self {
        Self::with_chooser(auto::choose, RETRY_DELAY)
    }
}

impl Fallback {
    /// Returns a policy that asks `choose` whether each problem runs on a GPU or the CPU, and stays on the
    /// CPU for `retry_delay` after a GPU failure.
    pub fn with_chooser(choose: Chooser, retry_delay: Duration) -> Self {
        Self {
            given_gpu: None,
            choose,
            retry_delay,
            gpu_in_use: Mutex::default(),
            first_failure: OnceLock::new(),
            last_failed_at: Mutex::default(),
        }
    }

    /// Returns the policy of `Device::or_cpu`: large problems go to `gpu`, without timing it against the CPU,
    /// and small ones stay on the CPU.
    pub fn with_gpu(gpu: Arc<Context>) -> Self {
        Self { given_gpu: Some(gpu), ..Self::default() }
    }

    pub fn given_gpu(&self) -> Option<&Arc<Context>> {
        self.given_gpu.as_ref()
    }

    /// Returns the first GPU failure that was recorded, even if the GPU has since recovered.
    pub fn failure(&self) -> Option<&Error> {
        self.first_failure.get()
    }

    pub fn gpu_in_use(&self) -> Option<Arc<Context>> {
        lock(&self.gpu_in_use).clone()
    }

    fn last_failed_at(&self) -> Option<Instant> {
        *lock(&self.last_failed_at)
    }

    /// Returns the GPU to run passes of `work` multiply-adds on, or `None` for the CPU, and records the
    /// reason in `meter`. A GPU that cannot be opened is recorded as a failure.
    pub fn gpu_for(&self, work: usize, meter: &Meter) -> Option<Arc<Context>> {
        let last_failed_at = self.last_failed_at();
        let (gpu, reason) = match &self.given_gpu {
            _ if last_failed_at.is_some_and(|time| time.elapsed() < self.retry_delay) => (None, GPU_FAILED),
            // Stay on the CPU for good: the user's own GPU was lost or has hung, and only the user can reopen
            // it.
            Some(gpu) if last_failed_at.is_some() && gpu.fatal_error().is_some() => (None, GPU_FAILED),
            Some(gpu) if work >= MIN_GIVEN_GPU_WORK => {
                (Some(gpu.clone()), "the problem is large enough for the GPU")
            }
            Some(_) => (None, TOO_SMALL),
            None => (self.choose)(work, meter)
                .inspect_err(|error| self.record_failure(error))
                .unwrap_or((None, GPU_FAILED)),
        };
        meter.record_choice(DeviceChoice { work, is_gpu: gpu.is_some(), reason });
        gpu.inspect(|gpu| *lock(&self.gpu_in_use) = Some(gpu.clone()))
    }

    /// Returns whether `error` is a GPU failure, after which the CPU should take over, and if so records it.
    pub fn recovers_from(&self, error: &Error) -> bool {
        let is_gpu_failure = matches!(error, Error::Gpu(_));
        if is_gpu_failure {
            self.record_failure(error);
        }
        is_gpu_failure
    }

    fn record_failure(&self, error: &Error) {
        self.first_failure.get_or_init(|| error.clone());
        *lock(&self.last_failed_at) = Some(Instant::now());
        *lock(&self.gpu_in_use) = None;
    }
}

/// Operators that run on a GPU until it fails, and from then on run on the CPU. The geometry is uploaded to
/// the CPU only when that happens.
pub(super) struct WithFallback {
    fallback: Arc<Fallback>,
    /// The time of the device's last GPU failure before these operators were made. If the device's latest
    /// failure has a different time, the GPU has failed since.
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

    /// Returns the device's first GPU error if the GPU has failed since these operators were made, and `None`
    /// while they still run on it.
    fn failure(&self) -> Option<&Error> {
        self.fallback.failure().filter(|_| self.fallback.last_failed_at() != self.earlier_failure)
    }

    /// Runs `operator` on the GPU, or on the CPU if the GPU has already failed or fails in this call.
    fn run<T>(&self, mut operator: impl FnMut(&dyn Operators) -> Result<T>) -> Result<T> {
        if self.failure().is_none() {
            match operator(&*self.gpu) {
                Err(error) if self.fallback.recovers_from(&error) => {}
                result => return result,
            }
        }
        operator(&self.cpu)
    }

    /// Runs a pass that streams selected pairs (top-k, or above a threshold) to `sink`, falling back to the
    /// CPU if the GPU fails. If some pairs were already delivered, a rerun would duplicate them, so the GPU's
    /// error is returned instead.
    fn run_selection(&self, sink: Sink, pick: impl Fn(&dyn Operators, Sink) -> Result<()>) -> Result<()> {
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
        self.run_selection(sink, |operators, sink| operators.best(pass, k, sink))
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        self.run_selection(sink, |operators, sink| operators.entries(pass, floors, sink))
    }

    fn resident(&self, epsilon: f64) -> Option<Resident<'_>> {
        let resident = self.gpu.resident(epsilon).filter(|_| self.failure().is_none())?;
        Some(Resident { recovers_from: Box::new(|error| self.fallback.recovers_from(error)), ..resident })
    }

    fn release(&self) {
        self.cpu.uploaded().unwrap_or(&self.gpu).release();
    }
}
