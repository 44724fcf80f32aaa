//! Tests `--mpi`, with several ranks on one machine, against the same commands in a single process. Also
//! tests that an error on one rank ends them all.

use std::process::Command;

use crate::contract::{CommandOutput, TestDir, npy};
use crate::support::{Rng, assert_all_close, assert_close, gpu};

/// Runs Open MPI's `mpirun` in the test folder with the arguments `line`, in which the word `ferrot` stands
/// for the built command.
fn mpirun(dir: &TestDir, line: &str) -> CommandOutput {
    let words =
        line.split(' ').map(|word| if word == "ferrot" { env!("CARGO_BIN_EXE_ferrot") } else { word });
    let options = "--allow-run-as-root --oversubscribe --timeout 200 --mca pml ob1 --mca btl self,vader --mca btl_vader_single_copy_mechanism none";
    CommandOutput::of(Command::new("mpirun").args(options.split(' ')).args(words).current_dir(dir.path("")))
}

#[test]
fn ranks_give_one_ranks_answer() {
    let dir = TestDir::new();
    // No row count here is a multiple of 3, and most are odd, so the rows do not divide evenly among the
    // ranks.
    for (name, shape) in [
        ("p", [1_501, 2]),
        ("q", [1_450, 2]),
        ("u", [307, 20]),
        ("v", [211, 20]),
        ("c", [157, 131]),
        ("s", [1_901, 8]),
        ("t", [1_801, 8]),
    ] {
        let values = Rng(shape[0]).cloud(shape[0] as usize, shape[1] as usize);
        dir.write(name, npy(&shape, npyz::Order::C, values.as_slice()));
    }
    let narrow: Vec<f32> = Rng(5).vector(157 * 131, 0.0, 0.1).into_iter().map(|cost| cost as f32).collect();
    dir.write("narrow", npy(&[157, 131], npyz::Order::C, &narrow));
    for (command, files) in [
        ("solve p q --eps 1e-3 --penalty kl:0.1 --save-plan --matches m.csv", &["plan", "marginal_b"][..]),
        ("solve --cost-matrix c --method plain", &["marginal_a"]),
        ("solve --cost-matrix narrow --eps 1e-3", &["marginal_a"]),
        ("solve s t --eps 3e-3 --penalty kl:0.1 --memory-budget 2MB", &["marginal_a", "marginal_b"]),
        ("solve x.csv y.csv --cost wfr:0.05 --penalty kl:1 --eps 0.05", &["marginal_a", "marginal_b"]),
        ("divergence u v --cost euclidean --gradient", &["gradient_points_a", "gradient_points_b"]),
        ("barycenter x.csv y.csv --support x.csv --no-debias", &["weights"]),
        ("gw u x.csv --metric sqeuclidean --init product --eps 0.1 --penalty kl:1", &["marginal_a"]),
    ] {
        let command = format!("{command} --backend cpu --tol 1e-4");
        let alone = dir.json(&format!("{command} --out 1"), 0);
        for ranks in [2, 3] {
            let outcome = mpirun(&dir, &format!("-n {ranks} ferrot {command} --mpi --json --out {ranks}"));
            assert_eq!(outcome.code, 0, "{command}: {}", outcome.stderr);
            let shared: serde_json::Value = serde_json::from_str(&outcome.stdout).unwrap();
            for key in ["value", "mass"].into_iter().filter(|key| alone[key].is_number()) {
                assert_close(shared[key].as_f64().unwrap(), alone[key].as_f64().unwrap(), 1e-4, &command);
            }
            // The report must count the pairs of all ranks. The total may differ from a single process's, as
            // the ranks skip other tiles and take other iterations, but rank 0 alone would report only about
            // half of it or less.
            let pairs = |report: &serde_json::Value| report["work"]["pairs"].as_f64().unwrap();
            assert!(pairs(&shared) > 0.6 * pairs(&alone), "{command}: {shared} against {alone}");
            for file in files {
                let [found, expected] = [ranks, 1].map(|folder| dir.array(&format!("{folder}/{file}.npy")).1);
                let scale = expected.iter().fold(0.0, |scale, x| x.abs().max(scale));
                assert_all_close(
                    &found,
                    &expected,
                    2e-3 * scale,
                    &format!("{command}, {ranks} ranks, {file}"),
                );
            }
        }
    }
}

#[test]
fn ranks_may_differ_in_their_devices() {
    let (Some(_), dir) = (gpu(), TestDir::new()) else { return };
    let command = "solve x.csv y.csv --penalty kl:0.2 --json";
    let outcome = mpirun(
        &dir,
        &format!("-n 1 ferrot {command} --mpi --precision f64 : -n 1 ferrot {command} --mpi --backend gpu"),
    );
    let shared: serde_json::Value = serde_json::from_str(&outcome.stdout).expect(&outcome.stderr);
    assert_close(
        shared["value"].as_f64().unwrap(),
        dir.json("solve x.csv y.csv --penalty kl:0.2", 0)["value"].as_f64().unwrap(),
        1e-6,
        "value",
    );
}

#[test]
fn an_error_on_one_rank_ends_all_with_its_message() {
    let dir = TestDir::new();
    let both = |files: &str, second: &str| {
        mpirun(
            &dir,
            &format!(
                "-n 2 ferrot solve {files} --mpi --backend cpu : -n 1 {second} solve {files} --mpi --backend gpu"
            ),
        )
    };
    let unopened = both("x.csv y.csv", "env WGPU_ADAPTER_NAME=nothing ferrot");
    assert!(unopened.code == 1 && unopened.stderr.contains("rank 2: no GPU adapter"), "{}", unopened.stderr);
    if gpu().is_some() {
        // Only the GPU backend limits the dimension, so with 50,001 coordinates only rank 2 fails, during the
        // solve.
        dir.write(
            "wide",
            npy(
                &[130, 50_001],
                npyz::Order::C,
                &(0..130 * 50_001).map(|at| (at % 251) as u8).collect::<Vec<_>>(),
            ),
        );
        let midway = both("wide wide --eps 1e9", "ferrot");
        assert!(midway.code == 1 && midway.stderr.contains("rank 2: too large"), "{}", midway.stderr);
    }
    let unread = mpirun(&dir, "-n 2 ferrot solve x.csv missing.csv --mpi");
    assert!(unread.code == 2 && unread.stderr.contains("missing.csv"), "{}", unread.stderr);
}
