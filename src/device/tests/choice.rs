//! Tests the on-disk cache of measured rates, and how `Device::auto` uses the rates to choose the GPU or the
//! CPU.

use std::fs;
use std::time::Duration;

use super::gpu_with;
use crate::backend::gpu::{KernelFamily, KernelTiming, Tiling, lock};
use crate::device::auto::PossibleSavings;
use crate::device::cache::TuningCache;
use crate::device::shared::OpenedGpu;
use crate::error::Error;
use crate::ops::Meter;

const MEASURED: KernelTiming = KernelTiming { tile: Tiling::Staged, rate: 1.25e12, is_best: true };

#[test]
fn a_gpus_tuning_is_kept_for_its_adapter_driver_and_family() {
    let Some((_, context)) = gpu_with(|tuning| tuning) else { return };
    let (adapter, folder) = (context.device.adapter_info(), tempfile::tempdir().unwrap());
    let cache = TuningCache { folder: Some(folder.path().join("not yet made")) };
    assert_eq!(cache.load(&adapter, KernelFamily::Product), None);
    cache.store(&adapter, KernelFamily::Product, MEASURED);
    assert_eq!(cache.load(&adapter, KernelFamily::Product), Some(MEASURED));

    assert_eq!(cache.load(&adapter, KernelFamily::HighDimension), None);
    let updated = wgpu::AdapterInfo { driver_info: "a later driver".into(), ..adapter.clone() };
    assert_eq!(cache.load(&updated, KernelFamily::Product), None);
    let other = wgpu::AdapterInfo { name: "another adapter".into(), ..adapter };
    assert_eq!(cache.load(&other, KernelFamily::Product), None);
}

#[test]
fn a_damaged_or_unwritable_cache_of_gpu_tunings_holds_nothing() {
    let Some((_, context)) = gpu_with(|tuning| tuning) else { return };
    let (adapter, folder) = (context.device.adapter_info(), tempfile::tempdir().unwrap());
    let cache = TuningCache { folder: Some(folder.path().into()) };
    cache.store(&adapter, KernelFamily::Product, MEASURED);
    let file = fs::read_dir(folder.path()).unwrap().next().unwrap().unwrap().path();
    let whole = fs::read(&file).unwrap();
    for at in 0..whole.len() - 1 {
        let mut flipped = whole.clone();
        flipped[at] ^= 1;
        for damaged in [&flipped[..], &whole[..at]] {
            fs::write(&file, damaged).unwrap();
            assert_eq!(
                cache.load(&adapter, KernelFamily::Product),
                None,
                "{}",
                String::from_utf8_lossy(damaged)
            );
        }
    }
    cache.store(&adapter, KernelFamily::Product, MEASURED);
    assert_eq!(cache.load(&adapter, KernelFamily::Product), Some(MEASURED));

    // A path inside a regular file is unwritable even for root, unlike a read-only folder.
    for folder in [Some(file.join("cache")), None] {
        let cache = TuningCache { folder };
        cache.store(&adapter, KernelFamily::Product, MEASURED);
        assert_eq!(cache.load(&adapter, KernelFamily::Product), None);
    }
}

/// Returns whether a solve of `work` multiply-adds per pass goes to the GPU, given `savings`, the time that a
/// GPU could have saved on earlier solves. The CPU is assumed to do 10¹⁰ multiply-adds per second, and
/// opening the GPU to take 0.2 s.
fn takes_gpu(
    savings: &PossibleSavings,
    work: usize,
    open: impl FnOnce() -> Option<OpenedGpu>,
) -> Result<bool, Error> {
    let choice = savings.choose(work, 1e10, Duration::from_millis(200), &Meter::default(), || Ok(open()));
    choice.map(|(gpu, _)| gpu.is_some())
}

/// Opens a GPU, and records `rate` as its measured speed in multiply-adds per second.
fn gpu_of_rate(rate: f64) -> Option<OpenedGpu> {
    let (_, context) = gpu_with(|tuning| tuning)?;
    lock(&context.measured)[KernelFamily::LowDimension as usize] = Some(KernelTiming { rate, ..MEASURED });
    Some(OpenedGpu { context, preferred_adapter_error: None })
}

#[test]
fn the_gpu_is_chosen_when_its_measured_rate_repays_opening_it() {
    let (Some(fast), Some(slow)) = (gpu_of_rate(1e12), gpu_of_rate(5e9)) else { return };
    let first_solve = |work, gpu: Option<OpenedGpu>| takes_gpu(&PossibleSavings::default(), work, || gpu);
    assert_eq!(first_solve(1 << 32, Some(fast)), Ok(true));
    assert_eq!(first_solve(1 << 32, Some(slow.clone())), Ok(false));
    assert_eq!(first_solve(1 << 32, None), Ok(false));
    let failure = Error::Gpu("a better one".into());
    assert_eq!(
        first_solve(1 << 32, Some(OpenedGpu { preferred_adapter_error: Some(failure.clone()), ..slow })),
        Err(failure)
    );
}

#[test]
fn a_loop_of_middling_solves_opens_the_gpu_once_they_would_have_repaid_it() {
    let Some(gpu) = gpu_of_rate(1e12) else { return };
    let (savings, not_yet) = (PossibleSavings::default(), || panic!("the GPU was opened too soon"));
    // Solves that are faster than a GPU's latency add nothing to the time that a GPU could have saved,
    // however many there are.
    (0..1_000).for_each(|_| assert_eq!(takes_gpu(&savings, 1 << 22, not_yet), Ok(false)));
    // Each of these solves takes the CPU 0.08 s, of which a GPU could save 0.07 s, so the third repays the
    // 0.2 s of opening it.
    (0..2).for_each(|_| assert_eq!(takes_gpu(&savings, 1 << 26, not_yet), Ok(false)));
    assert_eq!(takes_gpu(&savings, 1 << 26, || Some(gpu)), Ok(true));
}
