//! Stops a computation whose result nobody wants any more, from within its longest loops.
//!
//! A device's interrupt ends a solve between iterations, with a certified result, which takes several more passes. After
//! Ctrl-C in Python that result would be thrown away. So the threads of such a call share a [`Switch`], and every long loop
//! calls `checkpoint`, which unwinds the stack once the switch is thrown. No other thread ever unwinds there.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

/// The switches of the process that are thrown. While there is none, a checkpoint is one load.
static THROWN: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static OBEYED: OnceCell<Switch> = const { OnceCell::new() };
}

/// Abandons the work of the threads that obey it. Its clones are the same switch.
#[derive(Clone, Default)]
pub struct Switch(Arc<AtomicBool>);

/// What a checkpoint unwinds with.
struct Abandoned;

impl Switch {
    /// Makes the calling thread obey this switch for the rest of its life, unless it obeys one already.
    pub fn bind_this_thread(&self) {
        OBEYED.with(|obeyed| drop(obeyed.set(self.clone())));
    }

    /// Throws the switch, or resets it for the threads' next work.
    pub fn set(&self, is_thrown: bool) {
        match (self.0.swap(is_thrown, Ordering::Relaxed), is_thrown) {
            (false, true) => THROWN.fetch_add(1, Ordering::Relaxed),
            (true, false) => THROWN.fetch_sub(1, Ordering::Relaxed),
            _ => 0,
        };
    }
}

/// The result of `work`, or `None` if it was abandoned. What it was changing must be left valid at every checkpoint.
pub fn unless_abandoned<T>(work: impl FnOnce() -> T) -> Option<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Err(payload) if !payload.is::<Abandoned>() => resume_unwind(payload),
        result => result.ok(),
    }
}

/// Unwinds to [`unless_abandoned`] if this thread's switch is thrown. A loop calls it at least every tenth of a second.
#[inline]
pub fn checkpoint() {
    if THROWN.load(Ordering::Relaxed) > 0 {
        unwind_if_thrown();
    }
}

#[cold]
fn unwind_if_thrown() {
    let is_thrown = OBEYED.with(|obeyed| obeyed.get().is_some_and(|switch| switch.0.load(Ordering::Relaxed)));
    if is_thrown && !std::thread::panicking() {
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
