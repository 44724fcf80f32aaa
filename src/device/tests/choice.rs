//! Measured rates: how they are kept on disk, and how they choose between the GPU and the CPU.

use std::fs;
use std::time::Duration;

use super::gpu_with;
use crate::backend::gpu::{Family, Measured, Tile, lock};
use crate::device::cache::TuningCache;
use crate::device::gpus::if_faster;
use crate::device::shared::Opened;
use crate::error::Error;

const MEASURED: Measured = Measured { tile: Tile::Staged, rate: 1.25e12, is_best: true };

#[test]
fn a_gpus_tuning_is_kept_for_its_adapter_driver_and_family() {
    let Some((_, context)) = gpu_with(|tuning| tuning) else { return };
    let (adapter, folder) = (context.device.adapter_info(), tempfile::tempdir().unwrap());
    let cache = TuningCache { folder: Some(folder.path().join("not yet made")) };
    assert_eq!(cache.load(&adapter, Family::Product), None);
    cache.store(&adapter, Family::Product, MEASURED);
    assert_eq!(cache.load(&adapter, Family::Product), Some(MEASURED));

    assert_eq!(cache.load(&adapter, Family::HighDimension), None);
    let updated = wgpu::AdapterInfo { driver_info: "a later driver".into(), ..adapter.clone() };
    assert_eq!(cache.load(&updated, Family::Product), None);
    let other = wgpu::AdapterInfo { name: "another adapter".into(), ..adapter };
    assert_eq!(cache.load(&other, Family::Product), None);
}

#[test]
fn a_damaged_or_unwritable_cache_of_gpu_tunings_holds_nothing() {
    let Some((_, context)) = gpu_with(|tuning| tuning) else { return };
    let (adapter, folder) = (context.device.adapter_info(), tempfile::tempdir().unwrap());
    let cache = TuningCache { folder: Some(folder.path().into()) };
    cache.store(&adapter, Family::Product, MEASURED);
    let file = fs::read_dir(folder.path()).unwrap().next().unwrap().unwrap().path();
    let whole = fs::read(&file).unwrap();
    for at in 0..whole.len() - 1 {
        let mut flipped = whole.clone();
        flipped[at] ^= 1;
        for damaged in [&flipped[..], &whole[..at]] {
            fs::write(&file, damaged).unwrap();
            assert_eq!(cache.load(&adapter, Family::Product), None, "{}", String::from_utf8_lossy(damaged));
        }
    }
    cache.store(&adapter, Family::Product, MEASURED);
    assert_eq!(cache.load(&adapter, Family::Product), Some(MEASURED));

    // No user, not even root, can make a folder inside a file.
    for folder in [Some(file.join("cache")), None] {
        let cache = TuningCache { folder };
        cache.store(&adapter, Family::Product, MEASURED);
        assert_eq!(cache.load(&adapter, Family::Product), None);
    }
}

#[test]
fn the_gpu_is_chosen_when_its_measured_rate_repays_opening_it() {
    let Some((_, context)) = gpu_with(|tuning| tuning) else { return };
    let (cpu_rate, opening) = (1e10, Duration::from_millis(200));
    let chooses = |work: usize, rate: f64| {
        lock(&context.measured)[Family::LowDimension as usize] = Some(Measured { rate, ..MEASURED });
        if_faster(work, cpu_rate, opening, || {
            Ok(Some(Opened { context: context.clone(), passed_over: None }))
        })
        .unwrap()
        .is_some()
    };
    assert!(chooses(1 << 32, 1e12));
    assert!(!chooses(1 << 32, 5e9), "the GPU is slower");
    let substitute =
        Opened { context: context.clone(), passed_over: Some(Error::Gpu("a better one".into())) };
    assert_eq!(
        if_faster(1 << 32, cpu_rate, opening, || Ok(Some(substitute.clone()))).err(),
        substitute.passed_over
    );
    assert!(
        if_faster(1 << 26, cpu_rate, opening, || panic!("the CPU is done before a GPU would open"))
            .unwrap()
            .is_none()
    );
    assert!(if_faster(1 << 32, cpu_rate, opening, || Ok(None)).unwrap().is_none());
}
