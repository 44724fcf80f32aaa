//! Tests the peak memory of large solves against fixed limits and the memory budget. They run only on Linux,
//! where `/proc` reports the peak without an extra dependency.
#![cfg(target_os = "linux")]

use ferrot::{
    Device, Gromov, GromovProblem, Measure, Metric, Penalty, Precision, Problem, Sinkhorn, Space, Status,
};

use crate::support::{Rng, alone, assert_close, memory};

fn assert_peak_under(megabytes: f64, work: impl FnOnce()) {
    alone(|| {
        work();
        let peak = memory("VmHWM") / 1e6;
        assert!(peak < megabytes, "the peak was {peak:.0} MB");
    });
}

fn problem(lens: [usize; 2]) -> Problem {
    let [a, b] = lens.map(|len| Measure::uniform(Rng(len as u64).cloud(len, 3)).unwrap());
    Problem::new(&a, &b).epsilon(0.1).penalty(Penalty::kl(1.0))
}

#[test]
#[cfg(feature = "internals")]
fn a_pass_over_ten_billion_pairs_stays_under_200_mb() {
    assert_peak_under(200.0, || {
        let softmin =
            ferrot::internals::softmin(&Device::cpu(Precision::F32), &problem([100_000, 100_000])).unwrap();
        assert!(softmin().unwrap().iter().all(|softmin| (0.0..1.0).contains(softmin)));
    });
}

#[test]
fn applying_a_large_plan_takes_the_memory_of_its_input_and_output() {
    // The features take 240 MB and the result 320 MB. Storing the dense plan would take 2,400 MB and break
    // the limit.
    assert_peak_under(800.0, || {
        let solution = Sinkhorn::default()
            .max_iterations(1)
            .solve(&Device::cpu(Precision::F32), &problem([20_000, 15_000]))
            .unwrap();
        let features = ferrot::Matrix::from_row_major(
            15_000,
            2_000,
            (0..15_000 * 2_000).map(|at| f64::from(at % 2_000)),
        )
        .unwrap();
        let result = solution.plan().apply(features).unwrap();
        assert_close(
            result[(19_999, 1_999)] / solution.marginal_a()[19_999],
            1_999.0,
            0.01,
            "a constant feature",
        );
    });
}

#[test]
fn gromov_between_large_clouds_stays_under_300_mb() {
    assert_peak_under(300.0, || {
        let [a, b] = [1, 2].map(|seed| {
            let coordinates =
                Rng(seed).vector(60_000, 0.0, 1.0).into_iter().zip([1.0, 0.6, 0.3].into_iter().cycle());
            let points =
                ferrot::Matrix::from_row_major(20_000, 3, coordinates.map(|(x, width)| width * x * x))
                    .unwrap();
            Space::from_points(&Measure::uniform(points).unwrap(), Metric::SqEuclidean).unwrap()
        });
        let solution = Gromov::default()
            .solve(&Device::cpu(Precision::F32), &GromovProblem::new(&a, &b).penalty(Penalty::kl(0.1)));
        assert_eq!(solution.unwrap().status(), Status::Converged);
    });
}

#[test]
fn an_exact_solve_takes_memory_linear_in_the_points() {
    // Storing the dense cost matrix would take 3,200 MB, far above this limit.
    assert_peak_under(200.0, || {
        let problem = problem([20_000, 19_999]).penalty(Penalty::balanced()).epsilon(0.0);
        let solution = Sinkhorn::default().solve(&Device::cpu(Precision::Auto), &problem).unwrap();
        assert_eq!(solution.status(), Status::Converged);
    });
}

/// Runs `work`, and returns how far the process's peak resident memory is above its resident memory before,
/// in MB.
fn added_peak(work: impl FnOnce()) -> f64 {
    let before = memory("VmRSS");
    work();
    (memory("VmHWM") - before) / 1e6
}

#[test]
fn a_solve_in_high_dimension_stays_within_its_budget() {
    alone(|| {
        // Few entries of this kernel are negligible, and storing all of it would take 320 MB. Its rows are
        // too short for a sampled kernel, so the solver stores as much as the budget allows. Copies of the
        // points add about 30 MB.
        let [a, b] = [20_000, 4_000].map(|len| Measure::uniform(Rng(len as u64).cloud(len, 10)).unwrap());
        let problem = Problem::new(&a, &b).epsilon(3e-3).penalty(Penalty::kl(1.0));
        let solve = |device| {
            assert_eq!(Sinkhorn::default().solve(&device, &problem).unwrap().status(), Status::Converged)
        };
        let threads = rayon::ThreadPoolBuilder::new().num_threads(2).build().unwrap();
        let added =
            added_peak(|| threads.install(|| solve(Device::cpu(Precision::F32).memory_budget(100_000_000))));
        assert!((80.0..140.0).contains(&added), "it added {added:.0} MB");
    });
}

#[test]
fn a_cost_matrix_in_f32_is_copied_once() {
    alone(|| {
        let mut rng = Rng(1);
        let costs: Vec<f32> = (0..25_000_000).map(|_| rng.between(0.0, 1.0) as f32).collect();
        let added = added_peak(|| {
            let costs = ferrot::Matrix::from_f32(5_000, 5_000, costs).unwrap();
            let problem =
                Problem::from_cost_matrix(costs, [2e-4; 5_000], [2e-4; 5_000]).unwrap().epsilon(0.01);
            let solution =
                Sinkhorn::default().solve(&Device::cpu(Precision::Auto).memory_budget(0), &problem).unwrap();
            assert_eq!(solution.status(), Status::Converged);
            assert_eq!(solution.plan().top_k(1).unwrap().len(), 5_000);
        });
        assert!(added < 130.0, "100 MB of costs added {added:.0} MB");
    });
}

#[test]
fn going_on_in_f64_makes_no_further_copy_of_f32_costs() {
    alone(|| {
        let mut rng = Rng(1);
        let costs: Vec<f32> = (0..3_001 * 4_003).map(|_| rng.between(0.0, 1.0) as f32).collect();
        let costs = ferrot::Matrix::from_f32(3_001, 4_003, costs).unwrap();
        let solve = |costs: &ferrot::Matrix| {
            let problem =
                Problem::from_cost_matrix(costs, [4_003.0; 3_001], [3_001.0; 4_003]).unwrap().epsilon(0.01);
            let device = Device::cpu(Precision::Auto).memory_budget(0);
            Sinkhorn::default().tolerance(1e-10).solve(&device, &problem).unwrap()
        };
        let mut found = None;
        let added = added_peak(|| found = Some(solve(&costs)));
        assert!(added < 96.0, "48 MB of costs added {added:.0} MB");

        let widened = ferrot::Matrix::from_row_major(3_001, 4_003, costs.as_slice()).unwrap();
        let (found, expected) = (found.unwrap(), solve(&widened));
        assert_eq!((found.status(), found.precision()), (Status::Converged, Precision::F64));
        assert_close(found.value() / expected.value(), 1.0, 1e-12, "value");
        assert_close(found.transport_cost() / expected.transport_cost(), 1.0, 1e-9, "cost");
    });
}
