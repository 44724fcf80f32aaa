//! Tests that the folder of `--out` always holds the complete results of one run with its report, even after
//! a failed write or a signal, and that the user's own files in it are kept.

use std::collections::BTreeMap;
use std::fs;

use serde_json::{Value, json};

use crate::contract::TestDir;

const EXACT: &str = "solve x.csv y.csv --backend cpu --eps 0 --save-plan --out out";
const VECTORS: [&str; 4] = ["marginal_a.npy", "marginal_b.npy", "potential_a.npy", "potential_b.npy"];

/// Returns the bytes of each file in `folder`, keyed by name. A subfolder gets no bytes.
fn contents(dir: &TestDir, folder: &str) -> BTreeMap<String, Vec<u8>> {
    let entries = fs::read_dir(dir.path(folder)).unwrap().map(Result::unwrap);
    entries
        .map(|own| (own.file_name().into_string().unwrap(), fs::read(own.path()).unwrap_or_default()))
        .collect()
}

fn names(dir: &TestDir) -> Vec<String> {
    contents(dir, "out").into_keys().collect()
}

fn report(dir: &TestDir) -> Value {
    serde_json::from_slice(&fs::read(dir.path("out/ferrot-report.json")).unwrap()).unwrap()
}

#[test]
fn a_run_replaces_the_earlier_one_and_no_other_file() {
    let dir = TestDir::new();
    dir.json(EXACT, 0);
    dir.write("out/notes.txt", "mine");
    dir.write("out/weights.npy", "mine too");
    let printed = dir.json("solve y.csv x.csv --backend cpu --out out", 0);
    assert_eq!(
        names(&dir).join(" "),
        "ferrot-report.json marginal_a.npy marginal_b.npy notes.txt potential_a.npy potential_b.npy weights.npy"
    );
    let stored = report(&dir);
    assert_eq!((&stored["files"], &stored["format_version"]), (&json!(VECTORS), &json!(3)));
    assert!(printed.as_object().unwrap().iter().all(|(key, value)| stored[key] == *value));
    assert_eq!(contents(&dir, "out")["weights.npy"], b"mine too");

    dir.json("interpolate x.csv y.csv --backend cpu --out out", 0);
    dir.json("interpolate x.csv y.csv --backend cpu --out out --times 0.5", 0);
    assert_eq!(
        names(&dir).join(" "),
        "ferrot-report.json growth_rates_0.npy masses_0.npy notes.txt positions_0.npy velocities_0.npy weights.npy"
    );
    // A file of the earlier run is kept if the new run reads it as an input. The earlier run's other files
    // are removed.
    dir.json("solve out/positions_0.npy y.csv --backend cpu --out out", 0);
    assert!(dir.path("out/positions_0.npy").exists() && !dir.path("out/masses_0.npy").exists());
}

#[test]
fn a_solve_that_has_no_report_is_replaced_too() {
    let dir = TestDir::new();
    dir.json(EXACT, 0);
    fs::remove_file(dir.path("out/ferrot-report.json")).unwrap();
    dir.json("solve x.csv y.csv --backend cpu --out out --warm-start out", 0);
    assert_eq!(names(&dir)[1..], VECTORS);
}

#[test]
fn a_run_that_cannot_take_its_place_leaves_the_earlier_one_whole() {
    let dir = TestDir::new();
    dir.json(&EXACT.replace("out out", "out expected"), 0);
    dir.json("solve y.csv x.csv --backend cpu --out out", 0);
    fs::create_dir_all(dir.path("out/plan.npy/in the way")).unwrap();
    dir.write("out/new-1", "an earlier one");
    let before = contents(&dir, "out");

    let outcome = dir.run(EXACT);
    assert!(outcome.code == 1 && outcome.stderr.contains("new-2"), "{}", outcome.stderr);
    let mut after = contents(&dir, "out");
    assert!(after.remove("new-2").is_some() && after == before);
    let (kept, expected) = (contents(&dir, "out/new-2"), contents(&dir, "expected"));
    assert!(kept.keys().eq(expected.keys()) && kept["plan.npy"] == expected["plan.npy"]);
}

#[cfg(unix)]
#[test]
fn a_write_that_fails_leaves_the_earlier_run_whole() {
    let dir = TestDir::new();
    dir.json("solve y.csv x.csv --backend cpu --out out", 0);
    let before = contents(&dir, "out");
    // Limit the size of files, so that writing the potentials and marginals succeeds and writing the plan
    // fails.
    let line = format!("trap '' XFSZ; ulimit -f 64; exec \"$0\" {EXACT}");
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", &line, env!("CARGO_BIN_EXE_ferrot")]).current_dir(dir.path(""));
    let outcome = crate::contract::CommandOutput::of(&mut shell);
    assert!(outcome.code == 1 && outcome.stderr.contains("plan.npy"), "{}", outcome.stderr);
    assert!(contents(&dir, "out") == before);
}

#[cfg(target_os = "linux")]
#[test]
fn sigterm_keeps_the_results_so_far_and_the_report_says_so() {
    const SIGTERM_BIT: u64 = 1 << 14;
    let dir = TestDir::new();
    dir.json(EXACT, 0);
    // Plain Sinkhorn iterations would take days on this problem, so the signal is sure to arrive during the
    // solve.
    let slow = "solve x.csv y.csv --penalty kl:1000 --eps 1e-5 --precision f64 --out out --method plain --tol 1e-9 \
                --max-iter 1000000000";
    let mut child = dir.command(slow).stdout(std::process::Stdio::null()).spawn().unwrap();
    let caught_signals = |status: String| {
        u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix("SigCgt:")).unwrap().trim(), 16)
            .unwrap()
    };
    while caught_signals(fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap()) & SIGTERM_BIT
        == 0
    {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    let kill = format!("kill -TERM {}", child.id());
    assert!(std::process::Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    assert_eq!(child.wait().unwrap().code(), Some(3));
    assert_eq!(report(&dir)["status"], "cancelled");
    assert_eq!(names(&dir)[1..], VECTORS);
}

#[test]
fn a_file_of_the_users_own_is_not_replaced() {
    let dir = TestDir::new();
    std::fs::create_dir(dir.path("own")).unwrap();
    dir.write("own/points.npy", "mine");
    dir.assert_bad_input("barycenter x.csv y.csv --out own", &["points.npy", "not of an earlier run"]);
    assert_eq!(std::fs::read(dir.path("own/points.npy")).unwrap(), b"mine");

    // With both of a barycenter's files, the folder may also be an earlier release's result, so the run goes ahead.
    dir.write("own/weights.npy", "mine too");
    dir.json("barycenter x.csv y.csv --backend cpu --out own", 0);
    let found = contents(&dir, "own");
    assert_eq!(
        (&found["points.npy.old-1"][..], &found["weights.npy.old-1"][..]),
        (&b"mine"[..], &b"mine too"[..])
    );
    dir.json("barycenter x.csv y.csv --backend cpu --out own", 0);
    assert!(contents(&dir, "own").keys().eq(found.keys()));
}
