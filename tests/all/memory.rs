//! Peak memory, which only Linux reports without a dependency.
#![cfg(target_os = "linux")]

use std::process::Command;

use ferrot::{Device, Measure, Penalty, Precision, Problem, Sinkhorn};

use crate::support::{Rng, assert_close};

/// Runs the calling test again, alone in a process, and checks that process's peak resident size.
fn assert_peak_under(megabytes: f64, work: impl FnOnce()) {
    const ALONE: &str = "FERROT_TEST_ALONE";
    if std::env::var_os(ALONE).is_none() {
        let test = std::thread::current().name().unwrap().to_owned();
        let output = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", &test])
            .env(ALONE, "1")
            .output()
            .unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        return assert!(output.status.success() && report.contains("1 passed"), "{report}");
    }
    work();
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
    let peak = line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6;
    assert!(peak < megabytes, "the peak was {peak:.0} MB");
}

fn problem(lens: [usize; 2]) -> Problem {
    let [a, b] = lens.map(|len| Measure::uniform(Rng(len as u64).cloud(len, 3)).unwrap());
    Problem::new(&a, &b).epsilon(0.1).penalty(Penalty::kl(1.0))
}

#[test]
fn a_pass_over_ten_billion_pairs_stays_under_200_mb() {
    assert_peak_under(200.0, || {
        let softmin =
            ferrot::bench::softmin(&Device::cpu(Precision::F32), &problem([100_000, 100_000])).unwrap();
        assert!(softmin().unwrap().iter().all(|softmin| (0.0..1.0).contains(softmin)));
    });
}

#[test]
fn applying_a_large_plan_takes_the_memory_of_its_input_and_output() {
    // The features take 240 MB and the result 320 MB. The plan would take 2,400 MB.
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
