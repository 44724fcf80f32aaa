//! The folder of `--out` holds one run, whole, with its report.

use std::collections::BTreeMap;
use std::fs;

use serde_json::{Value, json};

use crate::contract::Desk;

const EXACT: &str = "solve x.csv y.csv --backend cpu --eps 0 --save-plan --out out";
const VECTORS: [&str; 4] = ["marginal_a.npy", "marginal_b.npy", "potential_a.npy", "potential_b.npy"];

/// Each entry's name, with its bytes if it is a file.
fn contents(desk: &Desk, folder: &str) -> BTreeMap<String, Vec<u8>> {
    let entries = fs::read_dir(desk.path(folder)).unwrap().map(Result::unwrap);
    entries
        .map(|own| (own.file_name().into_string().unwrap(), fs::read(own.path()).unwrap_or_default()))
        .collect()
}

fn names(desk: &Desk) -> Vec<String> {
    contents(desk, "out").into_keys().collect()
}

fn report(desk: &Desk) -> Value {
    serde_json::from_slice(&fs::read(desk.path("out/ferrot-report.json")).unwrap()).unwrap()
}

#[test]
fn a_run_replaces_the_earlier_one_and_no_other_file() {
    let desk = Desk::new();
    desk.json(EXACT, 0);
    desk.write("out/notes.txt", "mine");
    desk.write("out/weights.npy", "mine too");
    let printed = desk.json("solve y.csv x.csv --backend cpu --out out", 0);
    assert_eq!(
        names(&desk).join(" "),
        "ferrot-report.json marginal_a.npy marginal_b.npy notes.txt potential_a.npy potential_b.npy weights.npy"
    );
    let stored = report(&desk);
    assert_eq!((&stored["files"], &stored["format_version"]), (&json!(VECTORS), &json!(3)));
    assert!(printed.as_object().unwrap().iter().all(|(key, value)| stored[key] == *value));
    assert_eq!(contents(&desk, "out")["weights.npy"], b"mine too");

    desk.json("interpolate x.csv y.csv --backend cpu --out out", 0);
    desk.json("interpolate x.csv y.csv --backend cpu --out out --times 0.5", 0);
    assert_eq!(
        names(&desk).join(" "),
        "ferrot-report.json growth_rates_0.npy masses_0.npy notes.txt positions_0.npy velocities_0.npy weights.npy"
    );
    // An earlier result that is now an input stays.
    desk.json("solve out/positions_0.npy y.csv --backend cpu --out out", 0);
    assert!(desk.path("out/positions_0.npy").exists() && !desk.path("out/masses_0.npy").exists());
}

#[test]
fn a_solve_that_has_no_report_is_replaced_too() {
    let desk = Desk::new();
    desk.json(EXACT, 0);
    fs::remove_file(desk.path("out/ferrot-report.json")).unwrap();
    desk.json("solve x.csv y.csv --backend cpu --out out --warm-start out", 0);
    assert_eq!(names(&desk)[1..], VECTORS);
}

#[test]
fn a_run_that_cannot_take_its_place_leaves_the_earlier_one_whole() {
    let desk = Desk::new();
    desk.json(&EXACT.replace("out out", "out expected"), 0);
    desk.json("solve y.csv x.csv --backend cpu --out out", 0);
    fs::create_dir_all(desk.path("out/plan.npy/in the way")).unwrap();
    desk.write("out/new-1", "an earlier one");
    let before = contents(&desk, "out");

    let outcome = desk.run(EXACT);
    assert!(outcome.code == 1 && outcome.stderr.contains("new-2"), "{}", outcome.stderr);
    let mut after = contents(&desk, "out");
    assert!(after.remove("new-2").is_some() && after == before);
    let (kept, expected) = (contents(&desk, "out/new-2"), contents(&desk, "expected"));
    assert!(kept.keys().eq(expected.keys()) && kept["plan.npy"] == expected["plan.npy"]);
}

#[cfg(unix)]
#[test]
fn a_write_that_fails_leaves_the_earlier_run_whole() {
    let desk = Desk::new();
    desk.json("solve y.csv x.csv --backend cpu --out out", 0);
    let before = contents(&desk, "out");
    // The vectors fit under this limit on a file's size, and the plan does not.
    let line = format!("trap '' XFSZ; ulimit -f 64; exec \"$0\" {EXACT}");
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", &line, env!("CARGO_BIN_EXE_ferrot")]).current_dir(desk.path(""));
    let outcome = crate::contract::Outcome::of(&mut shell);
    assert!(outcome.code == 1 && outcome.stderr.contains("plan.npy"), "{}", outcome.stderr);
    assert!(contents(&desk, "out") == before);
}

#[cfg(target_os = "linux")]
#[test]
fn sigterm_keeps_the_results_so_far_and_the_report_says_so() {
    const SIGTERM_BIT: u64 = 1 << 14;
    let desk = Desk::new();
    desk.json(EXACT, 0);
    // Plain iterations would take days here.
    let slow = "solve x.csv y.csv --penalty kl:1000 --eps 1e-5 --precision f64 --out out --method plain --tol 1e-9 \
                --max-iter 1000000000";
    let mut child = desk.command(slow).stdout(std::process::Stdio::null()).spawn().unwrap();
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
    assert_eq!(report(&desk)["status"], "cancelled");
    assert_eq!(names(&desk)[1..], VECTORS);
}

#[test]
fn a_file_of_the_users_own_is_not_replaced() {
    let desk = Desk::new();
    std::fs::create_dir(desk.path("own")).unwrap();
    desk.write("own/points.npy", "mine");
    desk.assert_bad_input("barycenter x.csv y.csv --out own", &["points.npy", "not of an earlier run"]);
    assert_eq!(std::fs::read(desk.path("own/points.npy")).unwrap(), b"mine");
}
