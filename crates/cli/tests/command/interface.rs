//! Tests the command's documented subcommands, flags, JSON keys, output files and exit statuses, against
//! closed forms on tiny inputs.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

/// Command-line options that make a solve accurate to [`SOLVED`].
const EXACTLY: &str = "--backend cpu --precision f64 --tol 1e-8";
/// The absolute error allowed in the results of a solve with the options [`EXACTLY`], which are all of order
/// 1.
const SOLVED: f64 = 1e-6;

/// An 8-bit greyscale PNG file of 2 rows and 3 columns, whose brightnesses are [`PIXELS`].
const IMAGE: &[u8] =
    b"\x89\x50\x4e\x47\x0d\x0a\x1a\x0a\x00\x00\x00\x0d\x49\x48\x44\x52\x00\x00\x00\x03\x00\x00\x00\x02\x08\
    \x00\x00\x00\x00\xb8\x1f\x39\xc6\x00\x00\x00\x10\x49\x44\x41\x54\x78\xda\x63\xf8\x7f\x66\x26\x43\x9a\
    \xb1\x31\x00\x10\x91\x03\x31\xdb\xc8\xaf\x88\x00\x00\x00\x00\x49\x45\x4e\x44\xae\x42\x60\x82";
const PIXELS: [f64; 6] = [1.0, 0.8, 0.6, 0.4, 0.2, 0.2];

/// A temporary folder with this file's small inputs, in which the command runs.
struct FixtureDir(tempfile::TempDir);

impl FixtureDir {
    fn new() -> Self {
        let dir = Self(tempfile::tempdir().unwrap());
        for (name, text) in [
            // Two single points, p and q, at a distance of ½, and a weight for each.
            ("p.csv", "x,y\n0.6,0.8\n"),
            ("q.csv", "x,y\n0.9,0.4\n"),
            ("p_weight.csv", "2.0\n"),
            ("q_weight.csv", "1.5\n"),
            // Two small point clouds, and their weights.
            ("x.csv", "x,y\n0.1,0.2\n0.5,0.3\n0.9,0.8\n"),
            ("y.csv", "x,y\n0.2,0.1\n0.7,0.9\n"),
            ("x_weights.csv", "0.2\n0.5\n0.3\n"),
            ("y_weights.csv", "0.6\n0.4\n"),
            // Two isometric shapes: three points on a line, and the same three in a plane in reverse order.
            ("line.csv", "x\n0.5\n1.5\n3.5\n"),
            ("plane.csv", "x,y\n5.5,0.5\n5.5,2.5\n5.5,3.5\n"),
        ] {
            dir.write(name, text);
        }
        dir.write("image.png", IMAGE);
        dir
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    fn write_array(&self, name: &str, shape: &[u64], values: &[f64]) {
        use npyz::WriterBuilder;
        let file = fs::File::create(self.path(name)).unwrap();
        let mut writer =
            npyz::WriteOptions::new().default_dtype().shape(shape).writer(file).begin_nd().unwrap();
        writer.extend(values.iter().copied()).unwrap();
        writer.finish().unwrap();
    }

    /// Runs the command with the arguments `line`, asserts that it exits with `status`, and returns its
    /// standard output. The folder `out` is removed first.
    #[track_caller]
    fn run(&self, line: &str, status: i32) -> String {
        if self.path("out").exists() {
            fs::remove_dir_all(self.path("out")).unwrap();
        }
        let mut command = Command::new(env!("CARGO_BIN_EXE_ferrot"));
        let output = command.args(line.split_whitespace()).current_dir(self.0.path()).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "ferrot {line}\n{stderr}");
        assert!(status == 0 || !stderr.is_empty(), "ferrot {line} does not say what went wrong");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Runs the command with `line` and `--json`, and returns its report. Asserts the exit `status`, and the
    /// types of the keys that every solver prints.
    #[track_caller]
    fn report(&self, line: &str, status: i32) -> JsonReport {
        let json: Value = serde_json::from_str(&self.run(&format!("{line} --json"), status)).unwrap();
        let mut typed = ["status", "backend", "precision", "device"].iter().all(|key| json[key].is_string());
        typed &= json["seconds"].is_number() && json.get("gpu_failure").is_none_or(Value::is_string);
        if !line.starts_with("mmd") {
            typed &= json["iterations"].is_u64() && json["residual"].is_number() && json["mass"].is_number();
        }
        assert!(typed && (json["status"] == "converged") == (status == 0), "ferrot {line}\n{json}");
        JsonReport { line: line.into(), json }
    }

    /// Runs the command with `line` on the CPU in f64, accurately to [`SOLVED`], and returns its report.
    #[track_caller]
    fn solved(&self, line: &str) -> JsonReport {
        let options = if line.starts_with("mmd") { "--backend cpu --precision f64" } else { EXACTLY };
        self.report(&format!("{line} {options}"), 0)
    }

    /// Returns the values of `out/{name}.npy`, which the last run wrote, and asserts that the array has
    /// `shape`.
    #[track_caller]
    fn out(&self, name: &str, shape: &[u64]) -> Vec<f64> {
        array(&self.path(&format!("out/{name}.npy")), shape)
    }

    /// Returns the width and the height in pixels of the PNG file `name`.
    #[track_caller]
    fn image_size(&self, name: &str) -> [u32; 2] {
        let bytes = fs::read(self.path(name)).unwrap();
        assert_eq!(bytes[..16], IMAGE[..16], "{name}");
        [16, 20].map(|at| u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap()))
    }

    /// Returns the cells of the column headed `name` in the CSV table `file`.
    #[track_caller]
    fn column(&self, file: &str, name: &str) -> Vec<String> {
        let text = fs::read_to_string(self.path(file)).unwrap();
        let at = text.lines().next().unwrap().split(',').position(|own| own == name).expect(name);
        text.lines().skip(1).map(|row| row.split(',').nth(at).unwrap().into()).collect()
    }
}

struct JsonReport {
    line: String,
    json: Value,
}

impl JsonReport {
    #[track_caller]
    fn number(&self, key: &str) -> f64 {
        self.json[key].as_f64().unwrap_or_else(|| panic!("ferrot {}\nhas no {key}: {}", self.line, self.json))
    }

    #[track_caller]
    fn within(&self, key: &str, expected: f64, tolerance: f64) -> &Self {
        let found = self.number(key);
        assert!(
            (found - expected).abs() <= tolerance,
            "ferrot {}\n{key} is {found}, not {expected}",
            self.line
        );
        self
    }

    #[track_caller]
    fn has(&self, key: &str, expected: f64) -> &Self {
        self.within(key, expected, SOLVED)
    }
}

#[track_caller]
fn array(path: &Path, shape: &[u64]) -> Vec<f64> {
    let file = fs::File::open(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    let array = npyz::NpyFile::new(file).unwrap();
    assert_eq!((array.shape(), array.order()), (shape, npyz::Order::C), "{}", path.display());
    array.into_vec().unwrap()
}

#[track_caller]
fn all_close(found: &[f64], expected: &[f64], tolerance: f64) {
    let agree = found.iter().zip(expected).all(|(x, y)| (x - y).abs() <= tolerance);
    assert!(agree && found.len() == expected.len(), "found {found:?}, expected {expected:?}");
}

/// The entropy function φ of a marginal penalty, applied to the ratio of marginal to weight. A steep slope
/// stands in for a hard constraint.
type EntropyFn = fn(f64) -> f64;

const KL: EntropyFn = |p| p * p.ln() - p + 1.0;
const PENALTIES: [(&str, EntropyFn); 7] = [
    ("balanced", |p| 1e3 * (p - 1.0).abs()),
    ("kl:0.5", |p| 0.5 * KL(p)),
    ("berg:0.5", |p| 0.5 * (p - 1.0 - p.ln())),
    ("tv:0.5", |p| 0.5 * (p - 1.0).abs()),
    ("range:0.9:2", |p| 1e3 * (0.9 - p).max(p - 2.0).max(0.0)),
    ("hellinger:0.5", |p| (p.sqrt() - 1.0).powi(2)),
    ("power:0.5:2", |p| 0.25 * (p - 1.0).powi(2)),
];

/// Returns the transport value at ε = 0.1 between two single points of weights `a` and `b`, by ternary search
/// over the mass that moves.
fn between_points(cost: f64, [a, b]: [f64; 2], [phi_a, phi_b]: [EntropyFn; 2]) -> f64 {
    let objective = |m: f64| cost * m + a * phi_a(m / a) + b * phi_b(m / b) + 0.1 * a * b * KL(m / (a * b));
    let (mut low, mut high) = (0.0, 20.0);
    for _ in 0..200 {
        let third = (high - low) / 3.0;
        if objective(low + third) < objective(high - third) { high -= third } else { low += third }
    }
    objective(low)
}

/// Command-line arguments for the problem between the weighted single points p and q, at ε = 0.1.
const POINTS: &str = "p.csv q.csv --weights-a p_weight.csv --weights-b q_weight.csv --eps 0.1";
const CLOUDS: &str = "x.csv y.csv --weights-a x_weights.csv --weights-b y_weights.csv";

/// A command line for each subcommand that takes two inputs, with a key of its JSON report that depends on
/// both inputs.
const PAIRED: [(&str, &str); 6] = [
    ("solve --eps 0.2 --penalty kl:1", "value"),
    ("divergence --eps 0.2 --penalty kl:1", "value"),
    ("mmd --kernel gaussian:0.5", "value"),
    ("gw --eps 0.5 --penalty kl:1", "value"),
    ("flow --eps 0.2 --penalty kl:1 --steps 1", "value"),
    ("interpolate --eps 0.2 --delta 1", "action"),
];
/// A command line for `barycenter`, with a key of its JSON report that depends on the inputs. It is not in
/// [`PAIRED`], because `barycenter` has no per-side options such as `--weights-a`.
const BARYCENTER: (&str, &str) = ("barycenter --eps 0.2 --penalty kl:1 --no-debias --support x.csv", "mass");

/// Asserts that `command` reports the same number under `key` with each of the arguments `spellings` as with
/// the arguments `plain`.
#[track_caller]
fn all_agree(dir: &FixtureDir, (command, key): (&str, &str), plain: &str, spellings: &[&str]) {
    let expected = dir.solved(&format!("{command} {plain}")).number(key);
    for spelling in spellings {
        dir.solved(&format!("{command} {spelling}")).has(key, expected);
    }
}

// Tests of the options that several subcommands share.

#[test]
fn help_and_version() {
    let dir = FixtureDir::new();
    for line in ["--version", "-V"] {
        assert!(dir.run(line, 0).contains(env!("CARGO_PKG_VERSION")));
    }
    for name in ["solve", "divergence", "mmd", "gw", "barycenter", "flow", "interpolate", "devices", "check"]
    {
        for line in [
            "--help",
            "-h",
            "help",
            &format!("help {name}"),
            &format!("{name} --help"),
            &format!("{name} -h"),
        ] {
            assert!(dir.run(line, 0).contains(name), "ferrot {line}");
        }
    }
}

#[test]
fn exit_statuses() {
    let dir = FixtureDir::new();
    dir.write("negative.csv", "0.5\n-0.5\n");
    assert!(!dir.run("solve x.csv y.csv", 0).is_empty());
    dir.run("solve x.csv y.csv --out x.csv/under_a_file", 1);
    for line in
        ["solve x.csv missing.csv", "solve x.csv y.csv --weights-b negative.csv", "solve --no-such-flag"]
    {
        dir.run(line, 2);
    }
    for (command, file) in [
        ("solve --method plain", "out/potential_b.npy"),
        ("divergence --method plain", "out/potential_b.npy"),
        ("gw", "out/potential_b.npy"),
        ("flow --method plain --steps 1", "out/points.npy"),
        ("interpolate --method plain --delta 1", "out/masses_0.npy"),
        ("barycenter --support x.csv", "out/weights.npy"),
    ] {
        let report =
            dir.report(&format!("{command} x.csv y.csv --eps 0.2 --max-iter 1 {EXACTLY} --out out"), 3);
        assert!(report.json["status"] == "iteration_limit" && dir.path(file).is_file(), "{command}");
    }
}

#[test]
fn backends_and_precisions() {
    let dir = FixtureDir::new();
    for (command, key) in PAIRED.into_iter().chain([BARYCENTER]) {
        let expected = dir.solved(&format!("{command} x.csv y.csv")).number(key);
        for (options, backend, precision) in [
            ("", None, None),
            ("--backend auto", None, None),
            ("--backend cpu", Some("cpu"), None),
            ("--backend cpu --precision f32", Some("cpu"), Some("f32")),
            ("--backend=cpu --precision=f64", Some("cpu"), Some("f64")),
            ("--precision f64", None, Some("f64")),
            ("--backend reference", Some("reference"), Some("f64")),
        ] {
            let report = dir.report(&format!("{command} x.csv y.csv {options}"), 0);
            report.within(key, expected, 1e-2);
            assert!(report.json["residual"].as_f64().is_none_or(|residual| residual <= 1e-3));
            assert!(backend.is_none_or(|name| report.json["backend"] == name), "{}", report.json);
            assert!(precision.is_none_or(|name| report.json["precision"] == name), "{}", report.json);
        }
        // `--backend gpu` needs a GPU and `--mpi` needs `mpirun`, so only check that they parse. The flags
        // before `--help` are parsed, and the command then exits without solving.
        dir.run(&format!("{command} --backend gpu --mpi --help"), 0);
        dir.run(&format!("{command} --no-such-flag --help"), 2);
    }
}

#[test]
fn the_gpu_backend() {
    if std::env::var("FERROT_SKIP_GPU_TESTS").is_ok_and(|value| value == "1") {
        // Write to standard error directly, because the test harness would capture `eprintln!` and hide the
        // notice.
        let notice = b"SKIPPED interface::the_gpu_backend: FERROT_SKIP_GPU_TESTS=1\n";
        return std::io::stderr().write_all(notice).unwrap();
    }
    let report =
        FixtureDir::new().report(&format!("solve {POINTS} --penalty kl:1 --backend gpu --precision f32"), 0);
    report.within("value", between_points(0.25, [2.0, 1.5], [KL; 2]), 1e-3);
    assert!(report.json["backend"] == "gpu" && report.json["precision"] == "f32");
}

#[test]
fn methods() {
    let dir = FixtureDir::new();
    for command in PAIRED.into_iter().filter(|(line, _)| !line.starts_with("mmd") && !line.starts_with("gw"))
    {
        let methods =
            ["auto", "plain", "translation-invariant"].map(|name| format!("{CLOUDS} --method {name}"));
        all_agree(&dir, command, CLOUDS, &methods.each_ref().map(String::as_str));
    }
}

#[test]
fn costs() {
    let dir = FixtureDir::new();
    dir.write("both.csv", "x,y\n0.6,0.8\n0.9,0.4\n");
    for (option, cost) in [
        ("", 0.25),
        ("--cost sqeuclidean", 0.25),
        ("--cost euclidean", 0.5),
        ("--cost power:3", 0.125),
        ("--cost cosine", 1.0 - 0.86 / 0.97f64.sqrt()),
        ("--cost wfr:0.5", -2.0 * 0.5f64.cos().ln()),
    ] {
        for command in ["solve", "divergence", "flow --steps 0"] {
            dir.solved(&format!("{command} p.csv q.csv {option}")).has("value", cost).has("eps", 0.01 * cost);
        }
        if !option.contains("wfr") {
            // Without debiasing, the barycenter's weights are proportional to
            // exp(−mean cost to the inputs / ε).
            dir.solved(&format!(
                "barycenter p.csv p.csv --support both.csv --no-debias --eps 1 {option} --out out"
            ));
            let near = 1.0 / (1.0 + (-cost).exp());
            all_close(&dir.out("weights", &[2]), &[near, 1.0 - near], SOLVED);
        }
    }
}

#[test]
fn penalties() {
    let dir = FixtureDir::new();
    for (index, (name, phi)) in PENALTIES.into_iter().enumerate() {
        let mut options = vec![
            (format!("--penalty kl:1 --penalty-a {name}"), [phi, KL]),
            (format!("--penalty kl:1 --penalty-b {name}"), [KL, phi]),
            (format!("--penalty {name} --penalty-b kl:1"), [phi, KL]),
        ];
        if name != "balanced" {
            options.push((format!("--penalty {name}"), [phi, phi]));
        }
        for (options, [phi_a, phi_b]) in options {
            let value = between_points(0.25, [2.0, 1.5], [phi_a, phi_b]);
            dir.solved(&format!("solve {POINTS} {options}")).has("value", value);
            let own = between_points(0.0, [2.0; 2], [phi_a; 2]) + between_points(0.0, [1.5; 2], [phi_b; 2]);
            for command in ["divergence", "flow --steps 0"] {
                dir.solved(&format!("{command} {POINTS} {options}")).has("value", value - own / 2.0 + 0.0125);
            }
            // `gw` supports only the first three penalties. Between single points, its value is that of
            // transport between the squared masses at zero cost.
            if index < 3 {
                let value = between_points(0.0, [4.0, 2.25], [phi_a, phi_b]);
                dir.solved(&format!("gw {POINTS} {options}")).has("value", value);
            }
        }
    }
}

#[test]
fn columns_of_tables() {
    let dir = FixtureDir::new();
    dir.write(
        "x_wide.csv",
        "name,tag,u,v,noise,w\nA,k,0.1,0.2,7.5,0.2\nB,l,0.5,0.3,1.5,0.5\nC,m,0.9,0.8,4.5,0.3\n",
    );
    dir.write("y_wide.csv", "name,tag,u,v,noise,w\nD,n,0.2,0.1,2.5,0.6\nE,o,0.7,0.9,9.5,0.4\n");
    dir.write("y_other.csv", "load,s,t,kind,code\n0.6,0.2,0.1,D,n\n0.4,0.7,0.9,E,o\n");
    let shared = [
        "x_wide.csv y_wide.csv --columns u,v --weight-column w --label-column tag",
        "x_wide.csv y_wide.csv --columns 3-4 --weight-column 6 --label-column 2",
    ];
    let sided = "x_wide.csv y_other.csv --columns-a u,v --weight-column-a w --label-column-a tag \
                 --columns-b s,t --weight-column-b load --label-column-b code";
    for command in PAIRED {
        all_agree(&dir, command, CLOUDS, &[shared[0], shared[1], sided]);
    }
    // The column options also apply to the file given as `--support`.
    let barycenter = BARYCENTER.0.replace("x.csv", "x_wide.csv");
    let plain = dir.solved(&format!("{} x.csv y.csv --weights x_weights.csv,y_weights.csv", BARYCENTER.0));
    for inputs in shared {
        dir.solved(&format!("{barycenter} {inputs}")).has("mass", plain.number("mass"));
    }

    for inputs in [shared[0], shared[1], sided] {
        dir.solved(&format!("solve {inputs} --eps 0.2 --matches matches.csv"));
        assert_eq!(dir.column("matches.csv", "label"), ["k", "l", "m", "n", "o"]);
    }
}

#[test]
fn headers_and_decimal_marks() {
    let dir = FixtureDir::new();
    dir.write("numbered.csv", "0,1\n0.2,0.1\n0.7,0.9\n");
    dir.write("three.csv", "x,y\n0,1\n0.2,0.1\n0.7,0.9\n");
    dir.write("commas.csv", "1,200;1,100\n1,700;1,900\n");
    dir.write("points.csv", "1.200;1.100\n1.700;1.900\n");
    dir.write_array("marked.npy", &[2, 2], &[1.2, 1.1, 1.7, 1.9]);
    dir.write_array("x.npy", &[3, 2], &[0.1, 0.2, 0.5, 0.3, 0.9, 0.8]);
    let barycenter = BARYCENTER.0.replace("x.csv", "x.npy");
    for command in PAIRED.into_iter().chain([(barycenter.as_str(), "mass")]) {
        all_agree(&dir, command, "x.npy y.csv", &["x.npy numbered.csv --header yes"]);
        all_agree(&dir, command, "x.npy three.csv", &["x.npy numbered.csv --header no"]);
        let marked = ["x.npy commas.csv --decimal comma", "x.npy points.csv --decimal point"];
        all_agree(&dir, command, "x.npy marked.npy", &marked);
    }
}

#[test]
fn images_grids_and_normalisation() {
    let dir = FixtureDir::new();
    dir.write_array("image.npy", &[2, 3], &PIXELS);
    dir.write_array("negative.npy", &[2, 3], &PIXELS.map(|pixel| 1.0 - pixel));
    dir.write_array("unit.npy", &[2, 3], &PIXELS.map(|pixel| pixel / 3.2));
    dir.write_array("other.npy", &[2, 3], &[0.1, 0.1, 0.3, 0.2, 0.1, 0.2]);
    for command in PAIRED.into_iter().chain([("barycenter --eps 0.2 --penalty kl:1 --no-debias", "mass")]) {
        all_agree(&dir, command, "image.npy other.npy --grid", &["image.png other.npy --grid"]);
        all_agree(&dir, command, "negative.npy other.npy --grid", &["image.png other.npy --grid --invert"]);
        let scaled = ["image.npy other.npy --grid --normalize", "image.npy other.npy --grid --normalise"];
        all_agree(&dir, command, "unit.npy other.npy --grid", &scaled);
    }
}

#[test]
fn file_formats() {
    let dir = FixtureDir::new();
    let rows = "0.1 0.2 0.3\n0.5 0.5 0.5\n";
    let ply =
        "ply\nformat ascii 1.0\nelement vertex 2\nproperty double x\nproperty double y\nproperty double z";
    dir.write("origin.csv", "x,y,z\n0.0,0.0,0.0\n");
    dir.write_array("cloud.npy", &[2, 3], &[0.1, 0.2, 0.3, 0.5, 0.5, 0.5]);
    dir.write("cloud.txt", rows);
    dir.write("cloud.tsv", rows.replace(' ', "\t"));
    dir.write("cloud.xyz", "2\na comment\nC 0.1 0.2 0.3\nO 0.5 0.5 0.5\n");
    dir.write("cloud.obj", "v 0.1 0.2 0.3\nv 0.5 0.5 0.5\n");
    dir.write("cloud.ply", format!("{ply}\nend_header\n{rows}"));
    for extension in ["npy", "txt", "tsv", "xyz", "obj", "ply"] {
        dir.solved(&format!("solve cloud.{extension} origin.csv")).has("value", (0.14 + 0.75) / 2.0);
    }
}

#[test]
fn matches_and_plots() {
    let dir = FixtureDir::new();
    dir.write("left.csv", "name,x\nA,0.5\nB,1.5\nC,3.5\n");
    dir.write("right.csv", "name,x\nF,3.5\nE,1.5\nD,0.5\n");
    for command in ["solve", "divergence", "gw"] {
        let (table, line) = (format!("{command}.csv"), format!("{command} left.csv right.csv --eps 0.5"));
        dir.solved(&format!("{line} --matches {table} --plot {command}.svg"));
        let column = |name: &str| dir.column(&table, name);
        let numbers =
            |name: &str| column(name).iter().map(|text| text.parse().unwrap()).collect::<Vec<f64>>();
        assert_eq!(column("side"), ["a", "a", "a", "b", "b", "b"]);
        assert_eq!(column("row"), ["0", "1", "2", "0", "1", "2"]);
        assert_eq!(column("label"), ["A", "B", "C", "F", "E", "D"]);
        assert_eq!(column("partner_1"), ["D", "E", "F", "C", "B", "A"]);
        assert_eq!([&column("partner_2")[0], &column("partner_3")[0]], ["E", "F"]);
        all_close(&numbers("kept"), &[1.0; 6], 1e-4);
        let shares = ["share_1", "share_2", "share_3"].map(numbers);
        all_close(
            &[0, 1, 2, 3, 4, 5].map(|row| shares.iter().map(|share| share[row]).sum()),
            &[1.0; 6],
            1e-4,
        );
        assert!(fs::read_to_string(dir.path(&format!("{command}.svg"))).unwrap().contains("<svg"));

        dir.solved(&format!("{line} --matches {table} --partners 1 --plot {command}.png"));
        let text = fs::read_to_string(dir.path(&table)).unwrap();
        assert!(text.starts_with("side,row,label,kept,partner_1,share_1") && !text.contains("partner_2"));
        assert!(dir.image_size(&format!("{command}.png")).iter().all(|&pixels| pixels > 0));
    }
}

// Tests of each subcommand.

/// Returns the mass of the optimal plan for the problem [`POINTS`] under `--penalty kl:1`, in closed form.
fn moved() -> f64 {
    ((1.1 * 3f64.ln() - 0.25) / 2.1).exp()
}

/// Checks the potentials and the marginals written to `out` for the problem [`POINTS`] under
/// `--penalty kl:1`.
#[track_caller]
fn check_solution_files(dir: &FixtureDir) {
    for (side, weight) in [("a", 2.0), ("b", 1.5)] {
        all_close(&dir.out(&format!("marginal_{side}"), &[1]), &[moved()], SOLVED);
        all_close(&dir.out(&format!("potential_{side}"), &[1]), &[(weight / moved()).ln()], SOLVED);
    }
}

/// Checks the gradients written to `out` for a loss between the points p and q. `in_cost` is the loss's
/// derivative in |p − q|², and `in_weights` has its derivatives in the two weights.
#[track_caller]
fn check_gradient_files(dir: &FixtureDir, in_cost: f64, in_weights: [f64; 2]) {
    for (side, factor, in_weight) in [("a", in_cost, in_weights[0]), ("b", -in_cost, in_weights[1])] {
        all_close(
            &dir.out(&format!("gradient_points_{side}"), &[1, 2]),
            &[-0.6 * factor, 0.8 * factor],
            SOLVED,
        );
        all_close(&dir.out(&format!("gradient_weights_{side}"), &[1]), &[in_weight], SOLVED);
    }
}

#[test]
fn solve() {
    let (dir, mass) = (FixtureDir::new(), moved());
    dir.write("cost.csv", "0.25\n");
    for inputs in [POINTS.into(), POINTS.replace("p.csv q.csv", "--cost-matrix cost.csv")] {
        dir.solved(&format!("solve {inputs} --penalty kl:1 --out out --save-plan"))
            .has("value", between_points(0.25, [2.0, 1.5], [KL; 2]))
            .has("transport_cost", 0.25 * mass)
            .has("penalty_a", 2.0 * KL(mass / 2.0))
            .has("penalty_b", 1.5 * KL(mass / 1.5))
            .has("regularization", 0.3 * KL(mass / 3.0))
            .has("mass", mass)
            .has("eps", 0.1);
        check_solution_files(&dir);
        all_close(&dir.out("plan", &[1, 1]), &[mass], SOLVED);
    }

    dir.write("forbidding.csv", "inf,-1.5\n2.5,inf\n");
    dir.solved("solve --cost-matrix forbidding.csv --eps 1 --out out --save-plan").has("transport_cost", 0.5);
    all_close(&dir.out("plan", &[2, 2]), &[0.0, 0.5, 0.5, 0.0], SOLVED);
}

#[test]
fn solve_goes_on_from_a_stored_folder() {
    let (dir, stored) =
        (FixtureDir::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/released/stored"));
    let arrays: [(&str, &[u64]); 5] = [
        ("potential_a", &[12]),
        ("potential_b", &[9]),
        ("marginal_a", &[12]),
        ("marginal_b", &[9]),
        ("plan", &[12, 9]),
    ];
    fs::create_dir(dir.path("earlier")).unwrap();
    for name in ["x.npy", "y.npy"] {
        fs::copy(stored.join(name), dir.path(name)).unwrap();
    }
    for name in arrays.map(|(name, _)| format!("{name}.npy")) {
        fs::copy(stored.join("out").join(&name), dir.path("earlier").join(&name)).unwrap();
    }
    let earlier: Value = serde_json::from_slice(&fs::read(stored.join("report.json")).unwrap()).unwrap();

    // These arguments, with no warm start, produced the stored results, which have a residual of 1e-3.
    let line = "solve x.npy y.npy --eps 0.01 --penalty kl:0.5 --out out --save-plan";
    for start in ["earlier", "earlier/potential_b.npy"] {
        let report = dir.report(&format!("{line} --warm-start {start}"), 0);
        for (key, value) in earlier.as_object().unwrap() {
            assert_eq!(std::mem::discriminant(&report.json[key]), std::mem::discriminant(value), "{key}");
        }
        for key in ["value", "transport_cost", "penalty_a", "penalty_b", "regularization", "mass", "eps"] {
            report.within(key, earlier[key].as_f64().unwrap(), 2e-3);
        }
        for (name, shape) in arrays {
            all_close(&dir.out(name, shape), &array(&stored.join(format!("out/{name}.npy")), shape), 5e-3);
        }
    }

    // Converging within five plain iterations shows that the warm start is used: a cold start needs far more.
    dir.report(&format!("{line} --warm-start earlier --method plain --max-iter 5 --tol 2e-3"), 0);
}

#[test]
fn divergence() {
    let (dir, mass) = (FixtureDir::new(), moved());
    // The ratio of the plan's mass to the weight, when a single point is transported to itself.
    let kept = |weight: f64| weight.powf(0.1 / 2.1);
    dir.solved(&format!("divergence {POINTS} --penalty kl:1 --gradient --out out"))
        .has("value", 2.1 * ((2.0 * kept(2.0) + 1.5 * kept(1.5)) / 2.0 - mass))
        .has("transport_cost", 0.25 * mass)
        .has("mass", mass)
        .has("eps", 0.1);
    check_solution_files(&dir);
    check_gradient_files(&dir, mass, [2.0, 1.5].map(|weight| 1.1 * (kept(weight) - mass / weight)));
}

#[test]
fn mmd() {
    let (dir, bell) = (FixtureDir::new(), (-0.5f64).exp());
    for (option, value) in [
        ("", 1.0),
        ("--kernel energy", 1.0),
        ("--kernel gaussian:0.5", 2.0 - 2.0 * bell),
        ("--kernel laplacian:0.25", 2.0 - 2.0 * (-2f64).exp()),
    ] {
        dir.solved(&format!("mmd p.csv q.csv {option}")).has("value", value);
        dir.solved(&format!("flow p.csv q.csv --loss mmd --steps 1 {option}")).has("initial_value", value);
    }
    dir.solved("mmd p.csv q.csv --kernel gaussian:0.5 --gradient --out out");
    check_gradient_files(&dir, 4.0 * bell, [2.0 - 2.0 * bell; 2]);
}

#[test]
fn gw() {
    let dir = FixtureDir::new();
    dir.write("line_distances.csv", "0.0,1.0,3.0\n1.0,0.0,2.0\n3.0,2.0,0.0\n");
    dir.write("plane_distances.csv", "0.0,2.0,3.0\n2.0,0.0,1.0\n3.0,1.0,0.0\n");
    dir.write("start.csv", "0.1,0.1,0.8\n0.1,0.8,0.1\n0.8,0.1,0.1\n");
    dir.write("same.csv", "x\n3.5\n1.5\n0.5\n");
    dir.write("costs.csv", "9.0,1.0,0.0\n4.0,0.0,1.0\n0.0,4.0,9.0\n");
    // The three distances in the shape (points 1 to 2, 1 to 3, 2 to 3) under the Euclidean, squared Euclidean
    // and nearest-neighbour metrics.
    let (lengths, squares, hops) = ([1.0, 3.0, 2.0], [1.0, 9.0, 4.0], [0.5, 1.0, 0.5]);
    for (inputs, gaps, exponent, trade_off) in [
        ("line.csv plane.csv", lengths, 2.0, 1.0),
        ("line.csv plane.csv --metric euclidean --init auto", lengths, 2.0, 1.0),
        ("line.csv plane.csv --metric sqeuclidean --init product", squares, 2.0, 1.0),
        ("line.csv plane.csv --metric knn:1", hops, 2.0, 1.0),
        ("line.csv plane.csv --init lower-bound --exponent 1.5", lengths, 1.5, 1.0),
        ("line.csv plane.csv --init-plan start.csv", lengths, 2.0, 1.0),
        ("line_distances.csv plane_distances.csv --distances", lengths, 2.0, 1.0),
        ("line.csv plane.csv --features line.csv same.csv", lengths, 2.0, 0.5),
        ("line.csv plane.csv --feature-costs costs.csv --trade-off 0.75", lengths, 2.0, 0.75),
    ] {
        let options = "--eps 0.5 --max-iter 5000 --tol 1e-4 --precision f64 --out out --save-plan";
        let report = dir.report(&format!("gw {inputs} {options}"), 0);
        assert!(report.json["inner_iterations"].is_u64());

        // Recompute the objective from the saved plan, and check the report against it.
        let plan = dir.out("plan", &[3, 3]);
        let distance = |i: usize, k: usize| if i == k { 0.0 } else { gaps[i + k - 1] };
        let gap = |p: usize, q: usize| f64::abs(distance(p / 3, q / 3) - distance(2 - p % 3, 2 - q % 3));
        let over_plan = |term: &dyn Fn(usize) -> f64| (0..9).map(|p| plan[p] * term(p)).sum::<f64>();
        let distortion = over_plan(&|p| over_plan(&|q| gap(p, q).powf(exponent)));
        let feature_cost = over_plan(&|p| distance(p / 3, 2 - p % 3).powi(2));
        let entropy = over_plan(&|p| (9.0 * plan[p]).max(1e-300).ln());
        report
            .within("value", trade_off * distortion + (1.0 - trade_off) * feature_cost + entropy, 1e-3)
            .within("distortion", distortion, 1e-3)
            .within("mass", 1.0, 1e-3)
            .has("eps", 0.5);
        if trade_off < 1.0 {
            report.within("feature_cost", feature_cost, 1e-3);
        }
        // The plan must match the points in reverse order, except under hop counts, which make the shape
        // symmetric.
        assert!(gaps == hops || [2, 4, 6].iter().all(|&p| plan[p] > 1.0 / 6.0), "{inputs}: {plan:?}");
        for side in ["a", "b"] {
            all_close(&dir.out(&format!("marginal_{side}"), &[3]), &[1.0 / 3.0; 3], 1e-3);
            assert!(dir.out(&format!("potential_{side}"), &[3]).iter().all(|f| f.is_finite()));
        }
    }
    dir.report("gw line.csv plane.csv --eps 0.5 --debias", 0).within("divergence", 0.0, 1e-3);
}

#[test]
fn barycenter() {
    let dir = FixtureDir::new();
    for (options, point) in [
        ("", [0.75, 0.6]),
        ("--shares 1,3 --penalty balanced --max-iter 5000", [0.825, 0.5]),
        ("--start q.csv --weights p_weight.csv,p_weight.csv", [0.75, 0.6]),
    ] {
        let mass = if options.contains("--weights") { 2.0 } else { 1.0 };
        dir.solved(&format!("barycenter p.csv q.csv --eps 0.1 {options} --out out"))
            .has("mass", mass)
            .has("eps", 0.1);
        all_close(&dir.out("points", &[1, 2]), &point, 1e-4);
        all_close(&dir.out("weights", &[1]), &[mass], SOLVED);
    }

    // The debiased barycenter of copies of a measure is that measure.
    dir.solved(
        "barycenter x.csv x.csv --weights x_weights.csv,x_weights.csv --support x.csv --eps 0.05 --out out",
    );
    all_close(&dir.out("points", &[3, 2]), &[0.1, 0.2, 0.5, 0.3, 0.9, 0.8], 0.0);
    all_close(&dir.out("weights", &[3]), &[0.2, 0.5, 0.3], 1e-4);
    dir.solved("barycenter image.png image.png image.png --eps 0.05 --out out");
    all_close(&dir.out("weights", &[2, 3]), &PIXELS, 1e-4);
    assert_eq!(dir.image_size("out/barycenter.png"), [3, 2]);
}

#[test]
fn flow() {
    let dir = FixtureDir::new();
    // At a position rate of ¼, each step halves the distance between the two points, and so quarters the
    // loss.
    for loss in ["", "--loss divergence", "--loss transport"] {
        dir.solved(&format!("flow p.csv q.csv {loss} --steps 2 --position-rate 0.25 --eps 0.1 --out out"))
            .has("initial_value", 0.25)
            .has("value", 0.015625)
            .has("mass", 1.0)
            .has("eps", 0.1);
        all_close(&dir.out("values", &[3]), &[0.25, 0.0625, 0.015625], SOLVED);
        all_close(&dir.out("points", &[1, 2]), &[0.825, 0.5], SOLVED);
        all_close(&dir.out("weights", &[1]), &[1.0], SOLVED);
    }
    dir.solved("flow p.csv q.csv --out out").has("value", 0.0);
    all_close(&dir.out("values", &[101])[..2], &[0.25, 0.04], SOLVED);
    dir.solved(&format!("flow {POINTS} --loss transport --penalty kl:1 --steps 1"))
        .has("initial_value", between_points(0.25, [2.0, 1.5], [KL; 2]));

    // A mass α against a mass of 2 at the same place has the MMD (α − 2)². At α = 1 its derivative in r = √α
    // is −4, so one step at the mass rate 0.01 multiplies α by exp(0.16).
    dir.solved(
        "flow p.csv p.csv --weights-b p_weight.csv --loss mmd --kernel gaussian:1 --steps 1 --mass-rate 0.01",
    )
    .has("mass", 0.16f64.exp());
}

#[test]
fn interpolate() {
    let dir = FixtureDir::new();
    // Lifted to the cone, the geodesic from p to q is the chord between two unit vectors at an angle of ½
    // radian.
    let report = dir.solved("interpolate p.csv q.csv --delta 0.5 --eps 0.1 --times 0,0.5 --out out");
    report.has("action", 1.0 - 0.5f64.cos()).has("mass", 0.5f64.cos().powf(2.0 / 2.1)).has("eps", 0.1);
    assert_eq!(report.json["times"], serde_json::json!([0.0, 0.5]));
    let speed = 4.0 * 0.25f64.tan();
    all_close(&dir.out("positions_0", &[1, 2]), &[0.6, 0.8], SOLVED);
    all_close(&dir.out("positions_1", &[1, 2]), &[0.75, 0.6], SOLVED);
    all_close(&dir.out("masses_1", &[1]), &[0.25f64.cos().powi(2)], SOLVED);
    all_close(&dir.out("velocities_1", &[1, 2]), &[0.3 * speed, -0.4 * speed], SOLVED);
    all_close(&dir.out("growth_rates_1", &[1]), &[0.0], SOLVED);

    let report = dir.solved("interpolate image.png image.png --delta 1 --eps 0.05 --out out");
    assert_eq!(report.json["times"], serde_json::json!([0.0, 0.25, 0.5, 0.75, 1.0]));
    for frame in [0, 4] {
        all_close(&dir.out(&format!("frame_{frame}"), &[2, 3]), &PIXELS, 1e-3);
        assert_eq!(dir.image_size(&format!("out/frame_{frame}.png")), [3, 2]);
    }
}

#[test]
fn devices() {
    let dir = FixtureDir::new();
    assert!(dir.run("devices", 0).contains("cpu"));
    let json: Value = serde_json::from_str(&dir.run("devices --json", 0)).unwrap();
    assert!(json["gpu"].as_array().unwrap().iter().all(Value::is_string), "{json}");
    assert!(json["cpu"].is_string() && (json["auto"] == "cpu" || json["auto"] == "gpu"), "{json}");
}

#[test]
fn check() {
    let dir = FixtureDir::new();
    assert!(!dir.run("check --backend cpu", 0).is_empty());
    dir.run("check --backend gpu --help", 0);
}
