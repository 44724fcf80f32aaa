//! Tests that a GPU that cannot be opened is reported, and that a lost GPU is reopened.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ferrot::{Backend, Device, Error, Sinkhorn, Status};
use rayon::prelude::*;

use super::failures::problem;
use crate::device::fallback::{Chooser, Fallback};
use crate::device::gpus::open_nth;
use crate::device::shared::{OpenedGpu, RetryPolicy, SharedGpu};
use crate::error::Result;
use crate::ops::Meter;
use crate::support;

fn open() -> Result<Option<OpenedGpu>> {
    open_nth(0, &Meter::default()).map(Some)
}

/// Returns `Device::auto`, but with `choose` to pick its GPU and `retry_delay` as its wait after a failure.
fn auto_with(choose: Chooser, retry_delay: Duration) -> Device {
    Device { fallback: Some(Arc::new(Fallback::with_chooser(choose, retry_delay))), ..Device::auto() }
}

/// Solves a small problem to convergence, and returns the backend that the device is using afterwards.
fn solve(device: &Device) -> Backend {
    assert_eq!(Sinkhorn::default().solve(device, &problem(40)).unwrap().status(), Status::Converged);
    device.backend()
}

#[test]
fn auto_says_why_it_could_not_open_a_device() {
    let device = auto_with(|_, _| Err(Error::Gpu("cannot open it".into())), Duration::ZERO);
    assert_eq!(solve(&device), Backend::Cpu);
    assert_eq!(device.gpu_failure(), Some(&Error::Gpu("cannot open it".into())));

    let without = auto_with(|_, _| Ok((None, "there is none")), Duration::ZERO);
    assert_eq!((solve(&without), without.gpu_failure()), (Backend::Cpu, None));
}

#[test]
fn a_later_solve_opens_a_lost_gpu_again() {
    static GPU: SharedGpu = SharedGpu::new();
    let Some(_) = support::gpu() else { return };
    let choose: Chooser =
        |_, _| Ok((GPU.get(RetryPolicy::WithBackoff, open)?.map(|opened| opened.context), "it is open"));
    let (device, pausing) = (auto_with(choose, Duration::ZERO), auto_with(choose, Duration::MAX));
    let earlier = Sinkhorn::default().solve(&device, &problem(40)).unwrap();
    assert_eq!((device.backend(), solve(&pausing)), (Backend::Gpu, Backend::Gpu));

    choose(0, &Meter::default()).unwrap().0.unwrap().device.destroy();
    assert_eq!(solve(&pausing), Backend::Cpu);
    assert!(pausing.gpu_failure().unwrap().to_string().contains("lost"));
    assert_eq!(solve(&pausing), Backend::Cpu);
    // A plan that was on the lost device moves to the CPU, and stays there.
    assert_eq!(earlier.plan().top_k(1).unwrap().len(), 40);
    assert_eq!(solve(&device), Backend::Gpu);
    assert_eq!((earlier.plan().top_k(2).unwrap().len(), device.backend()), (40, Backend::Gpu));
    assert_eq!(solve(&auto_with(choose, Duration::MAX)), Backend::Gpu);
}

#[test]
fn a_device_that_keeps_failing_is_left_alone_for_a_while() {
    let (shared, attempts) = (SharedGpu::new(), AtomicUsize::new(0));
    let fail = || Err(Error::Gpu(format!("attempt {}", attempts.fetch_add(1, Ordering::Relaxed))));
    let error = |retry| shared.get(retry, fail).err().unwrap().to_string();
    let errors =
        [RetryPolicy::WithBackoff, RetryPolicy::WithBackoff, RetryPolicy::WithBackoff, RetryPolicy::AtOnce]
            .map(error);
    assert_eq!(errors, [0, 1, 1, 2].map(|attempt| format!("GPU failure: attempt {attempt}")));
}

#[test]
fn a_gpu_that_is_missing_or_replaced_during_its_reset_is_tried_again() {
    let Some(_) = support::gpu() else { return };
    let (shared, lost) = (SharedGpu::new(), Error::Gpu("lost".into()));
    assert!(shared.get(RetryPolicy::AtOnce, || Err(lost.clone())).is_err());
    assert_eq!(shared.get(RetryPolicy::AtOnce, || Ok(None)).err(), Some(lost.clone()));
    let opened = shared.get(RetryPolicy::AtOnce, open).unwrap().unwrap();

    let (shared, substitute) =
        (SharedGpu::new(), OpenedGpu { preferred_adapter_error: Some(lost), ..opened.clone() });
    let get = |found: &OpenedGpu| {
        shared
            .get(RetryPolicy::WithBackoff, || Ok(Some(found.clone())))
            .unwrap()
            .unwrap()
            .preferred_adapter_error
            .is_some()
    };
    assert_eq!([&substitute, &opened, &substitute].map(get), [true, false, false]);
}

#[test]
fn the_threads_of_a_pool_open_one_gpu_together() {
    let Some(_) = support::gpu() else { return };
    let (shared, pool) = (SharedGpu::new(), rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap());
    let get = |_| shared.get(RetryPolicy::WithBackoff, open).unwrap().unwrap().context;
    let opened: Vec<_> = pool.install(|| (0..64).into_par_iter().map(get).collect());
    assert!(opened.iter().all(|context| Arc::ptr_eq(context, &opened[0])));
}
