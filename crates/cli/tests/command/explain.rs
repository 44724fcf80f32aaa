//! Tests that `--explain` and the `work` key of the JSON report give the device, the pairs visited and the
//! time of each phase.

use serde_json::Value;

use crate::contract::TestDir;
use crate::support::gpu;

const PHASES: [&str; 5] = ["open", "compile", "prepare", "iterate", "certify"];

fn count(report: &Value, key: &str) -> u64 {
    report["work"][key].as_u64().unwrap()
}

#[test]
fn every_command_that_solves_explains_itself_on_standard_error() {
    let dir = TestDir::new();
    for command in [
        "solve",
        "solve --eps 0",
        "divergence --gradient --out out",
        "mmd",
        "gw --metric sqeuclidean --init product",
        "barycenter",
        "flow --steps 2",
        "interpolate",
    ] {
        let outcome = dir.run(&format!("{command} x.csv y.csv --backend cpu --explain --json"));
        assert_eq!(outcome.code, 0, "{command}: {}", outcome.stderr);
        let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
        assert!(count(&report, "pairs") >= 200 * 220, "{command}: {report}");
        assert_eq!((count(&report, "host_pairs"), count(&report, "waits")), (count(&report, "pairs"), 0));
        for phase in PHASES {
            assert!(
                report["work"]["seconds"][phase].is_number() && outcome.stderr.contains(phase),
                "{command}"
            );
        }
        assert!(
            outcome.stderr.contains("Ran on cpu") && outcome.stderr.contains("200 x 220"),
            "{}",
            outcome.stderr
        );
    }
    assert!(!dir.run("solve x.csv y.csv").stderr.contains("Ran on"));
    assert!(dir.run("solve x.csv y.csv --explain").stderr.contains("too small to gain from a GPU"));
}

#[test]
fn a_solve_on_the_gpu_reports_opening_compiling_and_waiting() {
    let (Some(_), dir) = (gpu(), TestDir::new()) else { return };
    let report = dir.json("solve x.csv y.csv --penalty kl:0.2 --backend gpu", 0);
    let passes = 2 * report["iterations"].as_u64().unwrap();
    assert!(count(&report, "pairs") - count(&report, "host_pairs") >= passes * 200 * 220 / 10, "{report}");
    assert!(count(&report, "host_pairs") > 0 && count(&report, "waits") > 0, "{report}");
    assert!(PHASES.iter().all(|phase| report["work"]["seconds"][phase].as_f64().unwrap() > 0.0), "{report}");
}
