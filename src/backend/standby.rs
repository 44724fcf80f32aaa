//! A GPU that is used only for large problems, and only while it works.

use std::sync::{Arc, OnceLock};

use super::device::Engine;
use super::{Device, Features, Operators, Outlook, Pass, Sink};
use crate::error::{Error, Result};
use crate::model::{Constraint, Matrix};

/// The multiply-adds of a pass below which the CPU's whole solve takes about a tenth of a second, which is less
/// than opening a GPU and compiling its shaders.
const LEAST_WORK: usize = 1 << 28;

#[derive(Default)]
pub(super) struct Standby {
    /// Without one, the best hardware GPU is opened when it is first wanted.
    given: Option<Engine>,
    used: OnceLock<Engine>,
    failure: OnceLock<Error>,
}

impl Standby {
    pub fn of(gpu: Engine) -> Self {
        Self { given: Some(gpu), ..Self::default() }
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    pub fn in_use(&self) -> Option<&Engine> {
        self.used.get().filter(|_| self.failure().is_none())
    }

    fn take(&self, work: usize) -> Option<Engine> {
        if work < LEAST_WORK || self.failure().is_some() {
            return None;
        }
        let gpu = self.given.clone().or_else(|| Device::hardware_gpu().map(|device| device.engine))?;
        Some(self.used.get_or_init(|| gpu).clone())
    }
}

type Upload = Box<dyn Fn(&Device) -> Result<Arc<dyn Operators>> + Send + Sync>;

impl Device {
    /// The GPU on standby, if a pass of this many multiply-adds should run on it.
    pub(crate) fn standby_for(&self, work: usize) -> Option<Device> {
        Some(self.on(self.standby.as_ref()?.take(work)?))
    }

    /// Whether the CPU takes over after this error, as it does from then on.
    pub(crate) fn recovers_from(&self, error: &Error) -> bool {
        let Some(standby) = self.standby.as_ref().filter(|_| matches!(error, Error::Gpu(_))) else {
            return false;
        };
        standby.failure.get_or_init(|| error.clone());
        true
    }

    /// Uploads to `gpu`, and to the CPU once that fails or if the geometry is past the GPU's limits.
    pub(super) fn upload_guarded(&self, gpu: &Device, upload: Upload) -> Result<Arc<dyn Operators>> {
        match upload(gpu) {
            Ok(gpu) => Ok(Arc::new(Guarded { device: self.clone(), gpu, upload, cpu: OnceLock::new() })),
            Err(error) if self.recovers_from(&error) || matches!(error, Error::TooLarge(_)) => {
                upload(&self.host())
            }
            error => error,
        }
    }
}

struct Guarded {
    device: Device,
    gpu: Arc<dyn Operators>,
    upload: Upload,
    cpu: OnceLock<Arc<dyn Operators>>,
}

impl Guarded {
    fn failure(&self) -> Option<&Error> {
        self.device.standby.as_ref()?.failure()
    }

    fn run<T>(&self, mut operator: impl FnMut(&dyn Operators) -> Result<T>) -> Result<T> {
        if self.failure().is_none() {
            match operator(&*self.gpu) {
                Err(error) if self.device.recovers_from(&error) => {}
                result => return result,
            }
        }
        // Not `get_or_init` around the upload, whose lock would be held across parallel work.
        let cpu = self.cpu.get().cloned().map_or_else(|| (self.upload)(&self.device.host()), Ok)?;
        operator(&**self.cpu.get_or_init(|| cpu))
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

impl Operators for Guarded {
    fn softmin(&self, pass: Pass) -> Result<Vec<f64>> {
        self.run(|operators| operators.softmin(pass))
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

    fn sweeps(&self, sides: &[Constraint; 2], epsilon: f64, start: &[f64], count: usize) -> Result<Vec<f64>> {
        self.run(|operators| operators.sweeps(sides, epsilon, start, count))
    }

    fn sweeps_per_trip(&self) -> usize {
        self.cpu.get().unwrap_or(&self.gpu).sweeps_per_trip()
    }

    fn roundoff(&self) -> f64 {
        self.gpu.roundoff()
    }

    /// The GPU's answer throughout, as a pass's slack must not change between its asking and its use.
    fn takes_shortcuts(&self) -> bool {
        self.gpu.takes_shortcuts()
    }

    fn expect(&self, outlook: Outlook) {
        self.cpu.get().unwrap_or(&self.gpu).expect(outlook);
    }
}
