//! Tests what the `ferrot` command promises on the shipped example: exit codes, the JSON report, output
//! files, warnings and error messages. Also defines the helpers with which the other modules run the command.

use std::fs;
use std::process::Command;

use npyz::WriterBuilder;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::{assert_all_close, assert_close, gpu};

/// A temporary folder in which the command runs. It starts with the shipped example clouds, as `x.csv` and
/// `y.csv`.
pub struct TestDir(TempDir);

pub struct CommandOutput {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl CommandOutput {
    pub fn of(command: &mut Command) -> Self {
        let (output, text) = (command.output().unwrap(), |bytes| String::from_utf8(bytes).unwrap());
        Self { code: output.status.code().unwrap(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }
}

impl TestDir {
    pub fn new() -> Self {
        let dir = Self(TempDir::new().unwrap());
        dir.write("x.csv", include_str!("../../../../examples/data/ring.csv"));
        dir.write("y.csv", include_str!("../../../../examples/data/ring_with_outliers.csv"));
        dir
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), content).unwrap();
    }

    pub fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ferrot"));
        command.args(line.split(' ')).current_dir(&self.0);
        command
    }

    pub fn run_with(&self, line: &str, environment: &[(&str, &str)]) -> CommandOutput {
        CommandOutput::of(self.command(line).envs(environment.iter().copied()))
    }

    pub fn run(&self, line: &str) -> CommandOutput {
        self.run_with(line, &[])
    }

    /// Runs the command with `line` and `--json`, asserts that it exits with `code`, and returns its report.
    #[track_caller]
    pub fn json(&self, line: &str, code: i32) -> Value {
        let outcome = self.run(&format!("{line} --json"));
        assert_eq!(outcome.code, code, "{}", outcome.stderr);
        serde_json::from_str(&outcome.stdout).unwrap()
    }

    /// Returns the shape and the values of the .npy file `name`.
    pub fn array(&self, name: &str) -> (Vec<u64>, Vec<f64>) {
        let file = npyz::NpyFile::new(fs::File::open(self.0.path().join(name)).unwrap()).unwrap();
        (file.shape().to_vec(), file.into_vec().unwrap())
    }

    /// Asserts that `line` exits with code 2, prints nothing to standard output, and has all of `words` in
    /// its error.
    #[track_caller]
    pub fn assert_bad_input(&self, line: &str, words: &[&str]) {
        let CommandOutput { code, stdout, stderr } = self.run(line);
        assert!(
            code == 2 && stdout.is_empty() && words.iter().all(|word| stderr.contains(word)),
            "{line}: {code}, {stderr}"
        );
    }
}

pub fn npy<T: npyz::AutoSerialize + Copy>(shape: &[u64], order: npyz::Order, values: &[T]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = npyz::WriteOptions::new()
        .default_dtype()
        .shape(shape)
        .order(order)
        .writer(&mut bytes)
        .begin_nd()
        .unwrap();
    writer.extend(values.iter().copied()).unwrap();
    writer.finish().unwrap();
    bytes
}

fn solves_the_example_on(backend: &str) {
    let dir = TestDir::new();
    let report = dir.json(
        &format!("solve x.csv y.csv --eps 0.01 --penalty kl:0.2 --backend {backend} --out out --save-plan"),
        0,
    );
    assert_eq!((report["status"].as_str(), report["backend"].as_str()), (Some("converged"), Some(backend)));
    for key in ["value", "transport_cost", "mass", "iterations", "residual", "eps", "seconds"] {
        assert!(report[key].as_f64().unwrap() > 0.0, "{key}");
    }
    let ((shape, plan), (_, marginal_a), (_, marginal_b)) =
        (dir.array("out/plan.npy"), dir.array("out/marginal_a.npy"), dir.array("out/marginal_b.npy"));
    assert_eq!(shape, [200, 220]);
    assert_all_close(
        &plan.chunks(220).map(|row| row.iter().sum()).collect::<Vec<_>>(),
        &marginal_a,
        1e-6,
        "row sums",
    );
    assert!(
        marginal_b[..200].iter().all(|&mass| mass > 1e-3)
            && marginal_b[200..].iter().all(|&mass| mass < 1e-5)
    );
    assert_eq!(
        (dir.array("out/potential_a.npy").0, dir.array("out/potential_b.npy").0),
        (vec![200], vec![220])
    );
}

#[test]
fn solves_the_example_on_the_cpu() {
    solves_the_example_on("cpu");
    solves_the_example_on("reference");
}

#[test]
fn solves_the_example_on_the_gpu() {
    if gpu().is_some() {
        solves_the_example_on("gpu");
        assert!(!TestDir::new().json("devices", 0)["gpu"].as_array().unwrap().is_empty());
    }
}

#[test]
fn works_without_an_adapter_but_never_falls_back() {
    let (dir, hidden) = (TestDir::new(), [("WGPU_ADAPTER_NAME", "no such adapter")]);
    let summary = dir.run_with("solve x.csv y.csv --penalty kl:0.2", &hidden);
    assert!(
        summary.code == 0
            && summary.stdout.contains("converged")
            && summary.stdout.contains("20 keep under 1%")
    );
    assert!(dir.run_with("devices", &hidden).stdout.contains("no adapter"));
    let refused = dir.run_with("solve x.csv y.csv --backend gpu", &hidden);
    assert!(refused.code == 1 && refused.stderr.contains("no such adapter"), "{}", refused.stderr);
}

#[test]
fn takes_a_cost_matrix_and_weights() {
    let dir = TestDir::new();
    dir.write("c.csv", "0,1,inf\n1,0,inf\n");
    dir.write("a.csv", "0.2\n0.8\n");
    dir.write("b.npy", npy(&[3], npyz::Order::C, &[0.8, 0.2, 0.0]));
    let line = "solve --cost-matrix c.csv --weights-a a.csv --weights-b b.npy --eps 0.01 --penalty-a kl:50 --penalty-b kl:50";
    let report = dir.json(&format!("{line} --precision f64 --tol 1e-9 --max-iter 100000"), 0);
    assert_close(report["value"].as_f64().unwrap(), 0.59553171, 1e-8, "value");
}

#[test]
fn an_unconverged_solve_exits_with_3_and_keeps_its_results() {
    let dir = TestDir::new();
    let report = dir.json("solve x.csv y.csv --max-iter 2 --out out", 3);
    assert_eq!(
        (report["status"].as_str(), report["iterations"].as_u64()),
        (Some("iteration_limit"), Some(2))
    );
    assert_eq!(dir.array("out/potential_a.npy").0, [200]);

    let stalled = dir.run("solve x.csv y.csv --penalty kl:0.2 --backend cpu --tol 1e-10 --precision f32");
    assert!(
        stalled.code == 3
            && stalled.stdout.contains("stalled")
            && stalled.stderr.contains("--precision auto")
    );
    assert_eq!(
        dir.json("solve x.csv y.csv --penalty kl:0.2 --backend cpu --tol 1e-10", 0)["precision"],
        "f64"
    );
}

#[test]
fn values_come_with_their_bounds() {
    let dir = TestDir::new();
    for command in ["solve", "divergence", "flow --steps 1"] {
        let report = dir.json(&format!("{command} x.csv y.csv"), 0);
        let [lower, value, upper] =
            ["value_lower", "value", "value_upper"].map(|key| report[key].as_f64().unwrap());
        assert!(lower < value && value < upper && upper < 1.05 * lower, "{report}");
    }
    assert_eq!(dir.json("mmd x.csv y.csv", 0).get("value_upper"), Some(&Value::Null));
}

#[test]
fn lost_mass_and_shortened_steps_are_warned_of() {
    let dir = TestDir::new();
    dir.write("costs.csv", "400,900\n700,400\n");
    let lost = dir.run("solve --cost-matrix costs.csv --penalty kl:1");
    assert!(lost.code == 0 && lost.stderr.contains("a rho of 600"), "{}", lost.stderr);
    let relative = "solve --cost-matrix costs.csv --penalty kl:1 --eps 0.1 --scale-cost max";
    let report = dir.json(relative, 0);
    assert!(report["eps"] == 90.0 && report["cost_scale"] == 900.0 && dir.run(relative).stderr.is_empty());

    let flow = "flow x.csv y.csv --position-rate 60 --penalty kl:0.1 --eps 1e-3 --steps 5";
    let report = dir.json(flow, 0);
    assert!(
        report["value"].as_f64() < report["initial_value"].as_f64()
            && report["step_share"].as_f64() < Some(0.1)
    );
    assert!(dir.run(flow).stderr.contains("steps were shortened"));
}

#[test]
fn bad_input_exits_with_2_and_names_the_cause() {
    let dir = TestDir::new();
    dir.write("heavy.csv", "1\n".repeat(200));
    dir.write("long.csv", "1\n".repeat(33_000));
    dir.assert_bad_input("solve missing.csv y.csv", &["missing.csv"]);
    dir.assert_bad_input("solve x.csv y.csv --weights-a heavy.csv", &["mass 200", "mass 1,"]);
    dir.assert_bad_input("solve x.csv y.csv --weights-b heavy.csv", &["heavy.csv", "220 points"]);
    dir.assert_bad_input("solve x.csv heavy.csv", &["dimensions"]);
    dir.assert_bad_input("solve x.csv y.csv --eps -1", &["epsilon"]);
    dir.assert_bad_input("solve x.csv y.csv --penalty kl", &["kl:RHO"]);
    dir.assert_bad_input("solve x.csv y.csv --backend gpu --precision f64", &["--backend cpu"]);
    dir.assert_bad_input("solve long.csv long.csv --out out --save-plan", &["8.1 GiB"]);
}

#[test]
fn check_passes_on_the_cpu_and_the_gpu() {
    for backend in ["cpu"].into_iter().chain(gpu().map(|_| "gpu")) {
        let CommandOutput { code, stdout, stderr } =
            TestDir::new().run(&format!("check --backend {backend}"));
        assert!(
            code == 0 && stdout.contains("All kernels agree") && stdout.contains("pairs"),
            "{stdout}{stderr}"
        );
    }
}
