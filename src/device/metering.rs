//! Attaches a [`Meter`] to each library call, to count its work and time. The call works on a clone of the
//! user's device, which passes the meter to every backend that it uses.

use std::sync::Arc;

use super::Device;
use crate::backend::gpu::{Context, lock};
use crate::ops::meter::Tally;
use crate::ops::{Meter, Phase, Processor};

impl Device {
    /// Opens a GPU by calling `open`, and returns it as a device. The time spent is reported in the work of
    /// the first library call on that device.
    pub(super) fn open_metered<E>(open: impl FnOnce(&Meter) -> Result<Arc<Context>, E>) -> Result<Self, E> {
        let meter = Meter::start();
        let _opening = meter.phase(Phase::Open);
        let device = Self::from_context(open(&meter)?);
        lock(&device.unreported).add(&meter.read());
        Ok(device)
    }

    /// Returns a clone of the device with a running meter, which counts work and time, for one library call
    /// to work on. If the device is already metered, as in a nested call, the clone shares the outer call's
    /// meter.
    pub(crate) fn metered(&self) -> Self {
        if self.meter.is_running() { self.clone() } else { self.with_meter(&Meter::start()) }
    }

    pub(super) fn with_meter(&self, meter: &Meter) -> Self {
        Self { engine: self.engine.with_meter(meter), meter: meter.clone(), ..self.clone() }
    }

    pub(crate) fn meter(&self) -> &Meter {
        &self.meter
    }

    /// Saves the work and time recorded on `call`, a clone of this device with its own meter, for the next
    /// library call's work report. This is for steps that have no result of their own. It does nothing inside
    /// an outer call, whose meter already has that work.
    pub(crate) fn defer_report(&self, call: &Device) {
        if !self.meter.is_running() {
            lock(&self.unreported).add(&call.meter.read());
        }
    }

    /// Returns the work that this device's meter has recorded so far, including any left unreported earlier,
    /// such as opening the GPU, and a phrase for the user that says which hardware ran it and why.
    pub(crate) fn report(&self) -> (Tally, String) {
        self.meter.add(&std::mem::take(&mut *lock(&self.unreported)));
        let tally = self.meter.read();
        // A device from `auto` or `or_cpu` displays as its GPU once any call has used that. If this call did
        // not, describe the device's own backend instead.
        let used_gpu = tally.steps.iter().any(|total| total.step.processor == Processor::Gpu);
        let ran_on = if used_gpu { self } else { &self.with_engine(self.engine.clone()) };
        let failure =
            self.gpu_failure().map(|failure| format!(", after this: {failure}")).unwrap_or_default();
        let gpu_declined_problem =
            !used_gpu && tally.choice.map_or(self.stands_in_for_gpu, |choice| choice.is_gpu);
        let reason = match tally.choice {
            _ if gpu_declined_problem => "the GPU does not take this problem",
            Some(choice) => choice.reason,
            None if self.fallback.is_some() => "no step of this problem has a kernel for a GPU",
            None => "it was asked for",
        };
        (tally, format!("{} ({ran_on}){failure}, because {reason}", ran_on.backend()))
    }
}
