//! Tests particle gradient flows: single steps against closed forms, and convergence to the target measure.

use ferrot::{Device, Flow, Kernel, Loss, Measure, Penalty, Problem, Sinkhorn};

use crate::oracle::{CloudProblem, by_precision, map, tight};
use crate::support::{assert_all_close, assert_close};

/// Returns a particle's position and mass after one step of the flow of Séjourné, Peyré and Vialard: a
/// gradient step on `x`, and a mirror step on r = √mass. `in_position` and `in_mass` are the loss's partial
/// derivatives.
fn stepped(
    x: f64,
    mass: f64,
    [in_position, in_mass]: [f64; 2],
    [position_rate, mass_rate]: [f64; 2],
) -> (f64, f64) {
    let r = mass.sqrt();
    let in_r = 2.0 * r * in_mass;
    (x - position_rate * in_position / mass, (r * (-2.0 * mass_rate * in_r).exp()).powi(2))
}

/// Checks three steps of a flow between two Diracs under KL, where the plan's mass and the value have closed
/// forms.
fn steps_between_diracs_follow_the_formula(device: &Device) {
    let ((mut x, mut a), (y, b), rho, epsilon, rates) = ((0.2, 0.5), (1.0, 2.0), 0.7, 0.05, [0.1, 0.2]);
    let problem = Problem::new(&Measure::new([[x]], [a]).unwrap(), &Measure::new([[y]], [b]).unwrap());
    let problem = problem.epsilon(epsilon).penalty(Penalty::kl(rho));
    let mut flow = Flow::new(Loss::Transport(tight(device)), device, &problem)
        .unwrap()
        .position_rate(rates[0])
        .mass_rate(rates[1]);
    for _ in 0..3 {
        let mass = (((rho + epsilon) * f64::ln(a * b) - (x - y) * (x - y)) / (2.0 * rho + epsilon)).exp();
        let value = rho * (a + b) + epsilon * a * b - (2.0 * rho + epsilon) * mass;
        (x, a) = stepped(x, a, [2.0 * mass * (x - y), rho + epsilon * b - (rho + epsilon) * mass / a], rates);

        let tolerance = by_precision(device, 1e-8, 1e-4);
        assert_close(flow.step().unwrap().value(), value, tolerance, "the loss before the step");
        assert_close(flow.measure().points()[(0, 0)], x, tolerance, "position");
        assert_close(flow.measure().mass(), a, tolerance, "mass");
    }
}

/// Checks one step of a flow on the energy distance. That loss needs equal total masses, so the weights are
/// rescaled to their original total after the step.
fn a_step_that_must_keep_the_mass_follows_the_formula(device: &Device) {
    let (a, b, rates) = ([(0.0, 0.5), (0.3, 0.2), (2.0, 0.8)], [(1.0, 1.0), (1.5, 0.5)], [0.05, 0.1]);
    let measure = |atoms: &[(f64, f64)]| {
        Measure::new(atoms.iter().map(|atom| [atom.0]).collect::<Vec<_>>(), atoms.iter().map(|atom| atom.1))
            .unwrap()
    };
    // The energy distance is −ΣΣ μ(x) μ(x′) |x − x′|, for the signed measure μ = α − β.
    let signed = || a.into_iter().chain(b.map(|(y, mass)| (y, -mass)));
    let (positions, masses): (Vec<f64>, Vec<f64>) = a
        .into_iter()
        .map(|(x, mass)| {
            let pull: f64 =
                signed().filter(|atom| atom.0 != x).map(|(y, other)| other * f64::signum(x - y)).sum();
            let potential: f64 = signed().map(|(y, other)| other * f64::abs(x - y)).sum();
            stepped(x, mass, [-2.0 * mass * pull, -2.0 * potential], rates)
        })
        .unzip();
    let masses: Vec<f64> = masses.iter().map(|mass| 1.5 * mass / masses.iter().sum::<f64>()).collect();

    let flow = Flow::new(Loss::Mmd(Kernel::Energy), device, &Problem::new(&measure(&a), &measure(&b)));
    let mut flow = flow.unwrap().position_rate(rates[0]).mass_rate(rates[1]);
    flow.step().unwrap();
    let tolerance = by_precision(device, 1e-12, 1e-6);
    assert_all_close(flow.measure().points().as_slice(), &positions, tolerance, "positions");
    assert_all_close(flow.measure().weights(), &masses, tolerance, "masses");
}

fn flows_reach_their_target(device: &Device) {
    let mut clouds = CloudProblem::random(6, [30, 30], 2, "kl:0.5", 3e-3);
    clouds.points[0] = map(&clouds.points[0], |x| 0.3 * x);
    for (loss, mass) in [(Loss::Divergence(Sinkhorn::default()), 1.5), (Loss::Mmd(Kernel::Energy), 1.0)] {
        let mut clouds = clouds.clone();
        clouds.weights[1].iter_mut().for_each(|weight| *weight *= mass);
        let mut flow = Flow::new(loss, device, &clouds.problem()).unwrap().position_rate(0.1);
        let values: Vec<f64> = (0..60).map(|_| flow.step().unwrap().value()).collect();
        assert!(values[59] < 0.05 * values[0], "{values:?}");
        assert_close(flow.measure().mass(), mass, 0.02, "mass");
    }
}

on_every_backend!(
    steps_between_diracs_follow_the_formula,
    a_step_that_must_keep_the_mass_follows_the_formula,
    flows_reach_their_target
);
