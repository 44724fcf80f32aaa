//! Tests the conic formulation of unbalanced transport: cone costs against direct minimisation, lifted plans
//! against the unregularised value, and Wasserstein-Fisher-Rao geodesics against their end points and action.

use ferrot::{Cone, Device, Geodesic, Measure, Penalty, Precision, Sinkhorn, Solution};
use proptest::prelude::*;

use crate::oracle::{CloudProblem, converged};
use crate::properties::check;
use crate::support::{assert_all_close, assert_close};

const WFR: Cone = Cone::WassersteinFisherRao { delta: 0.1 };
const CONES: [Cone; 4] = [
    Cone::GaussianHellinger { rho: 0.1 },
    WFR,
    Cone::Power { rho: 0.1, exponent: 2.0 },
    Cone::Partial { rho: 0.1, exponent: 1.5 },
];

fn solve(device: &Device, cone: Cone, [a, b]: &[Measure; 2], epsilon: f64, tolerance: f64) -> Solution {
    converged(
        Sinkhorn::default().tolerance(tolerance).solve(device, &cone.problem(a, b).unwrap().epsilon(epsilon)),
    )
}

/// Returns two random measures in the plane, each with one extra point too far from all others to exchange
/// mass.
fn measures(seed: u64) -> [Measure; 2] {
    let clouds = CloudProblem::random(seed, [12, 9], 2, "", 0.0);
    [0, 1].map(|side| {
        let points = [clouds.points[side].as_slice(), &[3.0, 6.0 * side as f64]].concat();
        Measure::new(
            ferrot::Matrix::from_row_major(points.len() / 2, 2, points).unwrap(),
            [&clouds.weights[side][..], &[0.1]].concat(),
        )
        .unwrap()
    })
}

/// Estimates the unregularised value, as the objective without its entropic term of the plan at ε = 1e-6 in
/// f64.
fn unregularised(cone: Cone, measures: &[Measure; 2]) -> f64 {
    let solution = solve(&Device::cpu(Precision::F64), cone, measures, 1e-6, 1e-6);
    solution.transport_cost() + solution.penalty_a() + solution.penalty_b()
}

#[test]
fn a_cone_cost_is_the_least_over_the_mass_moved() {
    check(30, (0.0..0.5, 0.1..2.0, 0.1..2.0), |(distance, r, s): (f64, f64, f64)| {
        let wfr = -2.0 * (distance / 0.2).min(std::f64::consts::FRAC_PI_2).cos().ln();
        let settings = [
            (distance * distance, Penalty::kl(0.1), 2),
            (wfr, Penalty::kl(1.0), 2),
            (distance * distance, Penalty::power(0.1, 2.0), 1),
            (distance.powf(1.5), Penalty::tv(0.1), 1),
        ];
        for (cone, (cost, penalty, p)) in CONES.into_iter().zip(settings) {
            let total =
                |mass: f64| mass * cost + penalty.divergence([mass, mass], [r.powi(p), s.powi(p)]).unwrap();
            let (mut low, mut high) = (0.0, 4.0);
            for _ in 0..100 {
                let third = (high - low) / 3.0;
                if total(low + third) < total(high - third) { high -= third } else { low += third }
            }
            assert_close(cone.cost(distance, r, s), total(low), 1e-9, &format!("{cone:?}"));
        }
    });
}

fn the_lifted_cost_tends_to_the_unregularised_value(device: &Device) {
    check(2, any::<u64>(), |seed| {
        let measures = measures(seed);
        for cone in CONES {
            let (value, scale) = (unregularised(cone, &measures), if cone == WFR { 1.0 } else { 0.1 });
            let gaps = [1e-1, 1e-2, 1e-3].map(|epsilon| {
                cone.lift(&solve(device, cone, &measures, scale * epsilon, 1e-3)).unwrap().cost() / value
                    - 1.0
            });
            assert!(gaps[0] > gaps[2] && (-1e-4..5e-3).contains(&gaps[2]), "{cone:?}: {gaps:?}");

            let q = if let Cone::Partial { exponent, .. } = cone { exponent } else { 2.0 };
            let distance = cone
                .distance(&Sinkhorn::default(), device, &measures[0], &measures[1], scale * 1e-3)
                .unwrap()
                .value();
            assert_close(distance.powf(q) / value, 1.0, 0.02, "distance");
        }
    });
}

fn a_geodesic_joins_its_ends_at_the_least_action(device: &Device) {
    check(3, any::<u64>(), |seed| {
        let measures = measures(seed);
        let geodesic = Geodesic::new(&solve(device, WFR, &measures, 1e-3, 1e-3)).unwrap();
        for (time, measure) in [0.0, 1.0].into_iter().zip(&measures) {
            let (particles, points) = (geodesic.at(time).unwrap(), measure.points());
            let at = |i: usize| {
                (0..particles.masses.len())
                    .filter(|&k| (0..2).all(|d| (particles.positions[(k, d)] - points[(i, d)]).abs() < 1e-12))
                    .map(|k| particles.masses[k])
                    .sum::<f64>()
            };
            assert_all_close(
                &(0..points.nrows()).map(at).collect::<Vec<_>>(),
                measure.weights(),
                1e-12,
                "weights",
            );
            assert_close(particles.masses.iter().sum(), measure.mass(), 1e-12, "mass");
        }

        // The velocities and growth rates must be the time derivatives of the positions and the log masses,
        // and the energy must equal the action at every time.
        for time in [0.2, 0.7] {
            let [before, now, after] =
                [time - 1e-6, time, time + 1e-6].map(|time| geodesic.at(time).unwrap());
            let velocities: Vec<f64> = after
                .positions
                .as_slice()
                .iter()
                .zip(before.positions.as_slice())
                .map(|(x, y)| (x - y) / 2e-6)
                .collect();
            assert_all_close(now.velocities.as_slice(), &velocities, 1e-7, "velocities");
            let rates: Vec<f64> =
                after.masses.iter().zip(&before.masses).map(|(x, y)| (x / y).ln() / 2e-6).collect();
            assert_all_close(&now.growth_rates, &rates, 1e-7, "growth rates");
            let energy = |k: usize| {
                now.masses[k]
                    * (now.velocities.row(k).iter().map(|v| v * v).sum::<f64>() + 0.01 * rates[k] * rates[k])
                    / 2.0
            };
            assert_close((0..rates.len()).map(energy).sum(), geodesic.action(), 1e-9, "action");
        }
        assert_close(geodesic.action() / (2.0 * 0.01 * unregularised(WFR, &measures)), 1.0, 2e-3, "2δ²·UOT");
        assert!(geodesic.at(1.5).is_err());
    });
}

on_every_backend!(
    the_lifted_cost_tends_to_the_unregularised_value,
    a_geodesic_joins_its_ends_at_the_least_action
);

#[test]
fn bad_cones_are_refused() {
    let measures = measures(1);
    for cone in [
        Cone::Power { rho: 1.0, exponent: 0.5 },
        Cone::Partial { rho: 1.0, exponent: 0.5 },
        Cone::GaussianHellinger { rho: 0.0 },
    ] {
        assert!(cone.problem(&measures[0], &measures[1]).is_err());
    }
    let cosine = ferrot::Problem::new(&measures[0], &measures[1]).cost(ferrot::Cost::Cosine);
    assert!(Geodesic::new(&Sinkhorn::default().solve(&Device::reference(), &cosine).unwrap()).is_err());
}
