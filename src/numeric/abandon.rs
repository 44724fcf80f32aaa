//! Cooperative cancellation by unwinding, for a computation whose result is no longer wanted.
//!
//! Interrupting a device ends a solve between iterations and still certifies the result, which takes several
//! more passes. After Ctrl-C in Python that result would be discarded. So the threads of such a call share a
//! [`Switch`], and every long loop calls `checkpoint`, which unwinds the stack once the switch is on. Threads
//! that are not bound to that switch are unaffected.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

/// The number of cancellation switches in the process that are on. While it is 0, a checkpoint costs one
/// atomic load.
static ACTIVE_SWITCHES: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// The cancellation switch that this thread is bound to, if any.
    static THREAD_SWITCH: OnceCell<Switch> = const { OnceCell::new() };
}

/// A cancellation flag. While it is on, every thread that is bound to it unwinds at its next [`checkpoint`].
/// Clones share the same flag.
#[derive(Clone, Default)]
pub struct Switch(Arc<AtomicBool>);

/// The panic payload with which [`checkpoint`] unwinds, which tells cancellation apart from a real panic.
struct Abandoned;

impl Switch {
    /// Binds the calling thread to this switch for the rest of the thread's life. It does nothing if the
    /// thread is already bound to a switch.
    pub fn bind_this_thread(&self) {
        THREAD_SWITCH.with(|bound| drop(bound.set(self.clone())));
    }

    /// Turns the switch on, which cancels the bound threads' work, or off again so that they can run new
    /// work.
    pub fn set(&self, is_on: bool) {
        match (self.0.swap(is_on, Ordering::Relaxed), is_on) {
            (false, true) => ACTIVE_SWITCHES.fetch_add(1, Ordering::Relaxed),
            (true, false) => ACTIVE_SWITCHES.fetch_sub(1, Ordering::Relaxed),
            _ => 0,
        };
    }
}

/// Runs `work` and returns its result, or `None` if a [`checkpoint`] cancelled it. Other panics propagate.
/// Any data that outlives `work` must be in a valid state at every checkpoint.
pub fn unless_abandoned<T>(work: impl FnOnce() -> T) -> Option<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Err(payload) if !payload.is::<Abandoned>() => resume_unwind(payload),
        result => result.ok(),
    }
}

/// Unwinds to [`unless_abandoned`] if the calling thread's cancellation [`Switch`] is on. Long loops should
/// call it at least every tenth of a second.
#[inline]
pub fn checkpoint() {
    if ACTIVE_SWITCHES.load(Ordering::Relaxed) > 0 {
        unwind_if_switched_on();
    }
}

#[cold]
fn unwind_if_switched_on() {
    let is_on =
        THREAD_SWITCH.with(|bound| bound.get().is_some_and(|switch| switch.0.load(Ordering::Relaxed)));
    if is_on && !std::thread::panicking() {
        resume_unwind(Box::new(Abandoned));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Device, Measure, Precision, Problem, Sinkhorn};

    #[test]
    fn a_switch_stops_its_own_threads_alone() {
        let switch = Switch::default();
        let own = switch.clone();
        let pool = rayon::ThreadPoolBuilder::new().start_handler(move |_| own.bind_this_thread());
        let pool = pool.build().unwrap();
        let measure = Measure::uniform([[0.0], [1.0]]).unwrap();
        let (device, problem) = (Device::cpu(Precision::Auto), Problem::new(&measure, &measure));
        let solves = || unless_abandoned(|| Sinkhorn::default().solve(&device, &problem).unwrap()).is_some();

        switch.set(true);
        assert!(!pool.install(solves) && solves());
        switch.set(false);
        assert!(pool.install(solves));
    }
}
