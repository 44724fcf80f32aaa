//! Tests that the GPU's barycenter loop converges by itself, with no further iterations on the host.

use super::iteration::BarycenterIteration;
use crate::barycenter::Barycenter;
use crate::device::{Device, Precision};
use crate::model::{Grid, Measure, Penalty};
use crate::support::{self, Rng, assert_all_close};

#[track_caller]
fn assert_converges_by_itself(device: &Device, settings: &Barycenter, support: &Measure) {
    let uniform = support.with_weights(vec![1.0; support.weights().len()]).unwrap();
    let checked = settings.checked(&uniform, None).unwrap();
    let iteration = BarycenterIteration::new(settings, device, &checked).unwrap();
    let first = iteration.step(&iteration.uniform_state(checked.epsilon), iteration.last_stage()).unwrap();
    let found = iteration.on_device(settings, device, &first, 1).unwrap().unwrap();

    let cpu = Device::cpu(Precision::F64);
    let end = BarycenterIteration::new(settings, &cpu, &checked)
        .unwrap()
        .step(&found.state, iteration.last_stage())
        .unwrap();
    assert!(
        end.residual <= settings.tolerance,
        "{} after {} on {settings:?}",
        end.residual,
        found.iterations
    );
    let expected = settings.on_support(&cpu, support).unwrap();
    assert!(
        2 * found.iterations <= 3 * expected.iterations(),
        "{} against {}",
        found.iterations,
        expected.iterations()
    );
    let mass: f64 = end.log_barycenter.iter().map(|log| log.exp()).sum();
    assert_all_close(&[mass], &[expected.measure().mass()], 10.0 * settings.tolerance, "mass");
}

#[test]
fn the_gpu_converges_by_itself() {
    let Some(device) = support::gpu() else { return };
    let (mut rng, grid) = (Rng(1), Grid::new(&[19, 14]).unwrap());
    for (penalty, masses) in [
        (Penalty::balanced(), [1.0; 3]),
        (Penalty::kl(0.1), [0.5, 1.0, 1.5]),
        (Penalty::kl(2.0), [1.0, 1.2, 0.9]),
    ] {
        let images = masses.map(|mass| Measure::on_grid(&grid, rng.weights(19 * 14, mass)).unwrap());
        // These clouds are large enough for the passes to sort them in k-d order and to skip tiles.
        let clouds = masses.map(|mass| Measure::new(rng.cloud(900, 2), rng.weights(900, mass)).unwrap());
        let support = Measure::uniform(rng.cloud(701, 2)).unwrap();
        for debiased in [false, true] {
            for (measures, support) in [(&images, &images[0]), (&clouds, &support)] {
                let settings = Barycenter::new(measures)
                    .shares([1.0, 2.0, 3.0])
                    .penalty(penalty.clone())
                    .debiased(debiased);
                assert_converges_by_itself(&device, &settings.epsilon(3e-3), support);
            }
        }
    }
}
