//! Tests input files that the command could silently misread: columns and rows must be paired by their names
//! and labels, and formats recognised by their content. Most inputs are in `samples/`.

use std::fs;

use serde_json::{Value, json};

use crate::contract::TestDir;
use crate::support::assert_close;

/// Returns a test folder that also has a copy of each file in `samples/`.
pub fn dir_with_samples() -> TestDir {
    let dir = TestDir::new();
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/command/samples")).unwrap() {
        let entry = entry.unwrap();
        fs::copy(entry.path(), dir.path(entry.file_name().to_str().unwrap())).unwrap();
    }
    dir
}

/// Runs the command with `line` on the CPU, asserts that it succeeds, and returns its JSON report and
/// standard error.
#[track_caller]
fn run(dir: &TestDir, line: &str) -> (Value, String) {
    let outcome = dir.run(&format!("{line} --backend cpu --json"));
    assert_eq!(outcome.code, 0, "{line}: {}", outcome.stderr);
    (serde_json::from_str(&outcome.stdout).unwrap(), outcome.stderr)
}

#[track_caller]
fn value(dir: &TestDir, line: &str) -> f64 {
    run(dir, line).0["value"].as_f64().unwrap()
}

/// Has the command read the file `name`, and returns that file's entry under `inputs` in the JSON report, and
/// the standard error. `options` must be empty or start with a space.
#[track_caller]
fn read(dir: &TestDir, name: &str, options: &str) -> (Value, String) {
    let (report, remarks) = run(dir, &format!("mmd {name} {name}{options}"));
    (report["inputs"][0].clone(), remarks)
}

/// Returns the CSV table `name` with the order of its `rows`, its `columns` or both reversed. The header
/// stays the first row, and the labels stay the first column.
fn reversed(dir: &TestDir, name: &str, [rows, columns]: [bool; 2]) -> String {
    let text = fs::read_to_string(dir.path(name)).unwrap();
    let mut table: Vec<Vec<&str>> = text.lines().map(|line| line.split(',').collect()).collect();
    if rows {
        table[1..].reverse();
    }
    table.iter_mut().filter(|_| columns).for_each(|row| row[1..].reverse());
    table.iter().map(|row| row.join(",") + "\n").collect()
}

#[test]
fn columns_are_paired_by_name() {
    let dir = dir_with_samples();
    dir.assert_bad_input("solve names_a.csv names_b.csv", &["\"latitude\"", "--columns-b"]);
    assert_close(
        value(&dir, "solve names_a.csv names_b.csv --columns-b latitude,longitude"),
        0.00981,
        1e-5,
        "paired rightly",
    );

    dir.assert_bad_input("solve genes_a.csv genes_b.csv", &["where the other input has", "--columns"]);
    dir.write("a.csv", "x,y,z\n0.5,0.5,0.5\n");
    dir.write("b.csv", "x,y,depth\n0.5,0.5,5.5\n");
    dir.assert_bad_input("solve a.csv b.csv", &["\"depth\"", "\"z\""]);
    assert_eq!(value(&dir, "solve a.csv b.csv --eps 0 --columns 1-3"), 25.0);

    dir.write("a.csv", "PC 1,PC 2\n0.5,7.5\n");
    dir.write("b.csv", "pc2,pc1\n7.5,0.5\n");
    assert_eq!(value(&dir, "solve a.csv b.csv --eps 0"), 0.0);
    run(&dir, "barycenter a.csv b.csv --eps 0.1 --out out");
    assert_close(dir.array("out/points.npy").1[1], 7.5, 1e-6, "PC 2");
    assert_eq!(run(&dir, "gw genes_a.csv genes_b.csv").1.matches("columns").count(), 0);
}

#[test]
fn features_costs_distances_and_weights_follow_the_labels() {
    let dir = dir_with_samples();
    let gw = "gw feat_points.csv feat_points.csv";
    for features in ["feat_ok.csv", "feat_rows_reversed.csv", "feat_columns_reversed.csv"] {
        assert_close(
            value(&dir, &format!("{gw} --features feat_ok.csv {features}")),
            0.0869687,
            1e-4,
            features,
        );
    }
    let line = "solve --cost-matrix cost_labelled.csv --weights-b cost_weights_reversed.csv --normalize --matches m.csv";
    assert_close(value(&dir, &format!("{line} --eps 0.004999556")), 0.169743, 1e-4, line);
    let first_of_b =
        fs::read_to_string(dir.path("cost_labelled.csv")).unwrap().split(',').nth(1).unwrap().to_owned();
    assert!(fs::read_to_string(dir.path("m.csv")).unwrap().contains(&format!("\nb,0,{first_of_b},")));
    dir.assert_bad_input(
        "solve feat_points.csv feat_points.csv --weights-a weights_one_label_off.csv",
        &["\"C3\"", "\"c3\""],
    );

    dir.write("cells.csv", "cell_id,x,y\n1,0.5,0.5\n2,1.5,0.5\n3,9.5,0.5\n");
    dir.write("one.csv", "x,y\n0.5,0.5\n");
    dir.write("w.csv", "cell_id,w\n3,0.8\n2,0.1\n1,0.1\n");
    assert_close(
        value(&dir, "solve cells.csv one.csv --columns x,y --weights-a w.csv --eps 0"),
        64.9,
        1e-9,
        "picked",
    );
    dir.write("w.csv", "cell_id,w\n3,0.8\n2,0.1\n7,0.1\n");
    dir.assert_bad_input("solve cells.csv one.csv --weights-a w.csv", &["\"7\"", "\"1\""]);

    dir.write("w.csv", "name,w\np,0.8\nq,0.1\nr,0.1\n");
    dir.assert_bad_input(
        "solve feat_points.csv feat_points.csv --weights-a w.csv",
        &["\"p\" belongs to no point"],
    );

    dir.write("p.csv", "name,x\np,0\nq,1\nr,3.5\n");
    dir.write("d.csv", ",p,q,r\np,0,1,3.5\nq,1,0,2.5\nr,3.5,2.5,0\n");
    dir.write("w.csv", "name,w\np,0.2\nq,0.3\nr,0.5\n");
    let lines = [
        ("gw FILE d.csv --distances --weights-a w.csv", "d.csv", [false, true]),
        ("gw d.csv d.csv --distances --weights-a FILE --weights-b w.csv", "w.csv", [true, false]),
        ("gw p.csv p.csv --feature-costs FILE", "d.csv", [true, false]),
        ("gw p.csv p.csv --feature-costs FILE", "d.csv", [false, true]),
        ("gw p.csv p.csv --init-plan FILE", "d.csv", [true, false]),
    ];
    for (line, name, axes) in lines {
        dir.write("other.csv", reversed(&dir, name, axes));
        assert_eq!(
            value(&dir, &line.replace("FILE", "other.csv")),
            value(&dir, &line.replace("FILE", name)),
            "{line}"
        );
    }
}

#[test]
fn an_index_is_told_by_whole_words() {
    let dir = dir_with_samples();
    for (name, points, dimension) in
        [("gene_bid.csv", 4, 3), ("centroid.csv", 20, 2), ("r_write_table_subset.tsv", 20, 2)]
    {
        let (input, _) = read(&dir, name, "");
        assert_eq!([&input["points"], &input["dimension"]], [points, dimension], "{name}");
    }
    dir.write("spots.csv", "barcode,array_row,array_col\nA,0,16\nC,50,102\nG,3,43\n");
    assert_eq!(read(&dir, "spots.csv", "").0["columns"], json!(["array_row", "array_col"]));
    dir.write(
        "spots.csv",
        "barcode,in_tissue,array_row,array_col,pxl_row,pxl_col\nA,1,0,16,9,7\nC,0,50,102,8,5\n",
    );
    dir.assert_bad_input("solve spots.csv spots.csv", &["in doubt", "--columns"]);
    assert_eq!(read(&dir, "spots.csv", " --columns pxl_col,pxl_row").0["column_numbers"], json!([6, 5]));
    let summary = dir.run("solve centroid.csv centroid.csv --backend cpu").stdout;
    assert!(
        summary.contains("centroid.csv (table): 20 points in 2-D, from columns x_centroid, y_centroid"),
        "{summary}"
    );
}

#[test]
fn a_format_is_recognised_before_a_table_is_guessed_at() {
    let dir = dir_with_samples();
    let files = [
        ("counts.mtx", 5, 4),
        ("points.off", 20, 3),
        ("intensity.pcd", 20, 3),
        ("bin.pcd", 20, 3),
        ("box.stl", 8, 3),
        ("box_ascii.stl", 8, 3),
        ("box.off", 8, 3),
    ];
    for (name, points, dimension) in files {
        fs::copy(dir.path(name), dir.path("unnamed")).unwrap();
        for name in [name, "unnamed"] {
            let (input, remarks) = read(&dir, name, "");
            assert_eq!(
                ([&input["points"], &input["dimension"]], &*remarks),
                ([&json!(points), &json!(dimension)], ""),
                "{name}"
            );
        }
    }
    assert!(value(&dir, "solve box.stl box.off --area --eps 0") < 1e-12);
    assert!(value(&dir, "gw box_ascii.stl box.off --metric geodesic").is_finite());
    let (input, remarks) = read(&dir, "colours.xyz", "");
    assert!(input["dimension"] == 3 && !remarks.contains("warning"), "{remarks}");

    dir.assert_bad_input("solve points.json y.csv", &["JSON", "pandas"]);
    dir.write(
        "mesh",
        "# vtk DataFile Version 3.0\nbox\nASCII\nDATASET POLYDATA\nPOINTS 2 float\n0 0 0\n1 1 1\n",
    );
    dir.assert_bad_input("solve mesh y.csv", &["VTK", "PLY"]);
    dir.assert_bad_input("solve header_length.npy y.csv", &["header is damaged", "bytes"]);
}
