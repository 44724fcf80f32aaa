//! Tests how the command handles the operating system: absolute paths, line endings, output files that cannot
//! be replaced, and GPU adapters that fail to open.

use std::fs;

use crate::contract::TestDir;

const SOLVE: &str = "solve x.csv y.csv --penalty kl:0.2 --backend cpu";

#[test]
fn a_result_that_cannot_replace_its_file_is_kept_beside_it() {
    let dir = TestDir::new();
    dir.json(&format!("{SOLVE} --matches expected.csv"), 0);
    fs::create_dir_all(dir.path("m.csv/in the way")).unwrap();
    dir.write("m.new-1.csv", "an earlier one");

    let outcome = dir.run(&format!("{SOLVE} --matches m.csv"));
    assert!(outcome.code == 1 && outcome.stderr.contains("m.new-2.csv"), "{}", outcome.stderr);
    let read = |name: &str| fs::read(dir.path(name)).unwrap();
    assert_eq!(read("m.new-1.csv"), b"an earlier one");
    assert_eq!(read("m.new-2.csv"), read("expected.csv"));
}

#[cfg(windows)]
#[test]
fn a_file_that_a_spreadsheet_has_open_is_refused_before_the_work() {
    use std::os::windows::fs::OpenOptionsExt;
    const SHARE_READ: u32 = 1;
    let dir = TestDir::new();
    let line = format!("{SOLVE} --matches m.csv --out out");
    dir.json(&line, 0);
    let hold =
        |name: &str| fs::OpenOptions::new().read(true).share_mode(SHARE_READ).open(dir.path(name)).unwrap();
    for name in ["m.csv", "out/marginal_a.npy"] {
        let (_held, outcome) = (hold(name), dir.run(&line));
        assert_eq!((outcome.code, outcome.stdout.as_str()), (1, ""));
        assert!(outcome.stderr.contains("close the program"), "{}", outcome.stderr);
    }
    let _input = hold("x.csv");
    dir.json(&line, 0);
}

/// Checks absolute paths as inputs and outputs, also in the form `archive.npz:key`. On Windows such a path
/// has a colon after its drive letter, and its canonical form starts with `\\?\`.
#[test]
fn absolute_paths_name_inputs_keys_and_outputs() {
    let dir = TestDir::new();
    fs::create_dir(dir.path("mes données")).unwrap();
    let mut archive = zip::ZipWriter::new(fs::File::create(dir.path("mes données/both.npz")).unwrap());
    dir.json(&format!("{SOLVE} --out out"), 0);
    for name in ["potential_a.npy", "potential_b.npy"] {
        archive.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        std::io::copy(&mut fs::File::open(dir.path("out").join(name)).unwrap(), &mut archive).unwrap();
    }
    archive.finish().unwrap();
    fs::copy(dir.path("out/potential_b.npy"), dir.path("mes données/line.npy")).unwrap();

    for folder in [dir.path("mes données"), fs::canonicalize(dir.path("mes données")).unwrap()] {
        let mut command = dir.command("solve --penalty kl:1 --backend cpu");
        command.args([folder.join("both.npz:potential_a"), folder.join("line.npy")]);
        let outcome = crate::contract::CommandOutput::of(command.arg("--plot").arg(folder.join("plot.svg")));
        assert_eq!(outcome.code, 0, "{}", outcome.stderr);
        let plot = fs::read_to_string(folder.join("plot.svg")).unwrap();
        assert!(
            plot.contains("both.npz:potential_a") && plot.contains("line.npy") && !plot.contains("données")
        );
    }
}

#[cfg(windows)]
#[test]
fn an_input_is_not_overwritten_under_another_case() {
    TestDir::new().assert_bad_input(&format!("{SOLVE} --matches .\\X.CSV"), &["would overwrite"]);
}

#[test]
fn line_ends_do_not_change_a_result_and_tables_have_unix_ones() {
    let dir = TestDir::new();
    let expected = dir.json(&format!("{SOLVE} --matches unix.csv"), 0);
    for name in ["x.csv", "y.csv"] {
        dir.write(name, fs::read_to_string(dir.path(name)).unwrap().replace('\n', "\r\n"));
    }
    assert_eq!(dir.json(&format!("{SOLVE} --matches windows.csv"), 0)["value"], expected["value"]);
    let table = fs::read(dir.path("windows.csv")).unwrap();
    assert!(table == fs::read(dir.path("unix.csv")).unwrap() && !table.contains(&b'\r'));
}

/// Checks that an adapter which fails to open is reported, and that solves fall back to the CPU. With
/// `RADV_FORCE_FAMILY` naming an absent chip, Mesa's Radeon driver lists a discrete GPU that cannot be
/// opened.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
#[test]
#[ignore = "needs Mesa's Radeon driver, which `scripts/test.sh --all` installs"]
fn an_adapter_that_does_not_open_is_reported() {
    let dir = TestDir::new();
    let drivers = fs::read_dir("/usr/share/vulkan/icd.d").unwrap().map(|entry| entry.unwrap().path());
    let radeon = drivers.filter(|path| path.to_string_lossy().contains("radeon_icd")).max().unwrap();
    let cache = dir.path("cache");
    let environment = [
        ("VK_ICD_FILENAMES", radeon.to_str().unwrap()),
        ("RADV_FORCE_FAMILY", "navi21"),
        ("WGPU_BACKEND", "vulkan"),
        ("FERROT_CACHE_DIR", cache.to_str().unwrap()),
    ];
    let json = |line: &str| {
        let outcome = dir.run_with(&format!("{line} --json"), &environment);
        assert_eq!(outcome.code, 0, "{}", outcome.stderr);
        (serde_json::from_str::<serde_json::Value>(&outcome.stdout).unwrap(), outcome.stderr)
    };
    let devices = json("devices").0;
    let reason = devices["gpu_failures"][0].as_str().unwrap();
    assert!(reason.contains("NAVI21") && devices["auto"] == "cpu", "{devices}");
    assert!(dir.run_with("devices", &environment).stdout.contains(reason));

    let points = crate::support::Rng(1).vector(40_000, 0.0, 1.0);
    dir.write("many.csv", points.iter().map(|x| format!("{x}\n")).collect::<String>());
    let (large, warnings) = json("solve many.csv many.csv --penalty kl:1 --eps 1e-4");
    assert!(
        large["backend"] == "cpu" && large["gpu_failure"] == reason && warnings.contains(reason),
        "{large}"
    );
    assert_eq!(json("solve x.csv y.csv --penalty kl:1").0.get("gpu_failure"), None, "it needs no GPU");
}
