//! Gives each call of the library a meter, which its device carries to every backend that it uses.

use std::sync::Arc;

use super::Device;
use crate::backend::gpu::{Context, lock};
use crate::ops::meter::Tally;
use crate::ops::{Meter, Phase, Processor};

impl Device {
    /// The GPU that `open` gives. Its first call reports the time that this took.
    pub(super) fn opening<E>(open: impl FnOnce(&Meter) -> Result<Arc<Context>, E>) -> Result<Self, E> {
        let meter = Meter::start();
        let _opening = meter.phase(Phase::Open);
        let device = Self::of_gpu(open(&meter)?);
        lock(&device.unreported).add(&meter.read());
        Ok(device)
    }

    /// The clone of this device that a call works on. A call that is made by another shares the outer one's meter.
    pub(crate) fn metered(&self) -> Self {
        if self.meter.is_running() { self.clone() } else { self.with_meter(&Meter::start()) }
    }

    pub(super) fn with_meter(&self, meter: &Meter) -> Self {
        Self { engine: self.engine.with_meter(meter), meter: meter.clone(), ..self.clone() }
    }

    pub(crate) fn meter(&self) -> &Meter {
        &self.meter
    }

    /// Leaves the work of a call that has no result of its own to the next call that ends on this device.
    pub(crate) fn defer_report(&self, call: &Device) {
        if !self.meter.is_running() {
            lock(&self.unreported).add(&call.meter.read());
        }
    }

    /// The work of this clone's call so far, and where it ran and why.
    pub(crate) fn report(&self) -> (Tally, String) {
        self.meter.add(&std::mem::take(&mut *lock(&self.unreported)));
        let tally = self.meter.read();
        // A device that chooses is a GPU from one large problem to the next, whatever ran in between.
        let used_gpu = tally.steps.iter().any(|total| total.step.processor == Processor::Gpu);
        let ran_on = if used_gpu { self } else { &self.on(self.engine.clone()) };
        let failure =
            self.gpu_failure().map(|failure| format!(", after this: {failure}")).unwrap_or_default();
        let passed_over_gpu =
            !used_gpu && tally.choice.map_or(self.stands_in_for_gpu, |choice| choice.is_gpu);
        let reason = match tally.choice {
            _ if passed_over_gpu => "the GPU does not take this problem",
            Some(choice) => choice.reason,
            None if self.fallback.is_some() => "no step of this problem has a kernel for a GPU",
            None => "it was asked for",
        };
        (tally, format!("{} ({ran_on}){failure}, because {reason}", ran_on.backend()))
    }
}
