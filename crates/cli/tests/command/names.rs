//! Files that could be misread in silence: by their names and labels, or by their format.

use std::fs;

use serde_json::{Value, json};

use crate::contract::Desk;
use crate::support::assert_close;

/// With the files of `samples/`.
pub fn desk() -> Desk {
    let desk = Desk::new();
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/command/samples")).unwrap() {
        let entry = entry.unwrap();
        fs::copy(entry.path(), desk.path(entry.file_name().to_str().unwrap())).unwrap();
    }
    desk
}

/// The report, and what is said beside it.
#[track_caller]
fn run(desk: &Desk, line: &str) -> (Value, String) {
    let outcome = desk.run(&format!("{line} --backend cpu --json"));
    assert_eq!(outcome.code, 0, "{line}: {}", outcome.stderr);
    (serde_json::from_str(&outcome.stdout).unwrap(), outcome.stderr)
}

#[track_caller]
fn value(desk: &Desk, line: &str) -> f64 {
    run(desk, line).0["value"].as_f64().unwrap()
}

/// What the command says of a file that it reads, and beside that.
#[track_caller]
fn read(desk: &Desk, name: &str, options: &str) -> (Value, String) {
    let (report, remarks) = run(desk, &format!("mmd {name} {name}{options}"));
    (report["inputs"][0].clone(), remarks)
}

/// A labelled table with its rows, or its columns, backwards.
fn reversed(desk: &Desk, name: &str, [rows, columns]: [bool; 2]) -> String {
    let text = fs::read_to_string(desk.path(name)).unwrap();
    let mut table: Vec<Vec<&str>> = text.lines().map(|line| line.split(',').collect()).collect();
    if rows {
        table[1..].reverse();
    }
    table.iter_mut().filter(|_| columns).for_each(|row| row[1..].reverse());
    table.iter().map(|row| row.join(",") + "\n").collect()
}

#[test]
fn columns_are_paired_by_name() {
    let desk = desk();
    desk.assert_bad_input("solve names_a.csv names_b.csv", &["\"latitude\"", "--columns-b"]);
    assert_close(
        value(&desk, "solve names_a.csv names_b.csv --columns-b latitude,longitude"),
        0.00981,
        1e-5,
        "paired rightly",
    );

    desk.assert_bad_input("solve genes_a.csv genes_b.csv", &["where the other input has", "--columns"]);
    desk.write("a.csv", "x,y,z\n0.5,0.5,0.5\n");
    desk.write("b.csv", "x,y,depth\n0.5,0.5,5.5\n");
    desk.assert_bad_input("solve a.csv b.csv", &["\"depth\"", "\"z\""]);
    assert_eq!(value(&desk, "solve a.csv b.csv --eps 0 --columns 1-3"), 25.0);

    desk.write("a.csv", "PC 1,PC 2\n0.5,7.5\n");
    desk.write("b.csv", "pc2,pc1\n7.5,0.5\n");
    assert_eq!(value(&desk, "solve a.csv b.csv --eps 0"), 0.0);
    run(&desk, "barycenter a.csv b.csv --eps 0.1 --out out");
    assert_close(desk.array("out/points.npy").1[1], 7.5, 1e-6, "PC 2");
    assert_eq!(run(&desk, "gw genes_a.csv genes_b.csv").1.matches("columns").count(), 0);
}

#[test]
fn features_costs_distances_and_weights_follow_the_labels() {
    let desk = desk();
    let gw = "gw feat_points.csv feat_points.csv";
    for features in ["feat_ok.csv", "feat_rows_reversed.csv", "feat_columns_reversed.csv"] {
        assert_close(
            value(&desk, &format!("{gw} --features feat_ok.csv {features}")),
            0.0869687,
            1e-4,
            features,
        );
    }
    let line = "solve --cost-matrix cost_labelled.csv --weights-b cost_weights_reversed.csv --normalize --matches m.csv";
    assert_close(value(&desk, &format!("{line} --eps 0.004999556")), 0.169743, 1e-4, line);
    let first_of_b =
        fs::read_to_string(desk.path("cost_labelled.csv")).unwrap().split(',').nth(1).unwrap().to_owned();
    assert!(fs::read_to_string(desk.path("m.csv")).unwrap().contains(&format!("\nb,0,{first_of_b},")));
    desk.assert_bad_input(
        "solve feat_points.csv feat_points.csv --weights-a weights_one_label_off.csv",
        &["\"C3\"", "\"c3\""],
    );

    desk.write("cells.csv", "cell_id,x,y\n1,0.5,0.5\n2,1.5,0.5\n3,9.5,0.5\n");
    desk.write("one.csv", "x,y\n0.5,0.5\n");
    desk.write("w.csv", "cell_id,w\n3,0.8\n2,0.1\n1,0.1\n");
    assert_close(
        value(&desk, "solve cells.csv one.csv --columns x,y --weights-a w.csv --eps 0"),
        64.9,
        1e-9,
        "picked",
    );
    desk.write("w.csv", "cell_id,w\n3,0.8\n2,0.1\n7,0.1\n");
    desk.assert_bad_input("solve cells.csv one.csv --weights-a w.csv", &["\"7\"", "\"1\""]);

    desk.write("w.csv", "name,w\np,0.8\nq,0.1\nr,0.1\n");
    desk.assert_bad_input(
        "solve feat_points.csv feat_points.csv --weights-a w.csv",
        &["\"p\" belongs to no point"],
    );

    desk.write("p.csv", "name,x\np,0\nq,1\nr,3.5\n");
    desk.write("d.csv", ",p,q,r\np,0,1,3.5\nq,1,0,2.5\nr,3.5,2.5,0\n");
    desk.write("w.csv", "name,w\np,0.2\nq,0.3\nr,0.5\n");
    let lines = [
        ("gw FILE d.csv --distances --weights-a w.csv", "d.csv", [false, true]),
        ("gw d.csv d.csv --distances --weights-a FILE --weights-b w.csv", "w.csv", [true, false]),
        ("gw p.csv p.csv --feature-costs FILE", "d.csv", [true, false]),
        ("gw p.csv p.csv --feature-costs FILE", "d.csv", [false, true]),
        ("gw p.csv p.csv --init-plan FILE", "d.csv", [true, false]),
    ];
    for (line, name, axes) in lines {
        desk.write("other.csv", reversed(&desk, name, axes));
        assert_eq!(
            value(&desk, &line.replace("FILE", "other.csv")),
            value(&desk, &line.replace("FILE", name)),
            "{line}"
        );
    }
}

#[test]
fn an_index_is_told_by_whole_words() {
    let desk = desk();
    for (name, points, dimension) in
        [("gene_bid.csv", 4, 3), ("centroid.csv", 20, 2), ("r_write_table_subset.tsv", 20, 2)]
    {
        let (input, _) = read(&desk, name, "");
        assert_eq!([&input["points"], &input["dimension"]], [points, dimension], "{name}");
    }
    desk.write("spots.csv", "barcode,array_row,array_col\nA,0,16\nC,50,102\nG,3,43\n");
    assert_eq!(read(&desk, "spots.csv", "").0["columns"], json!(["array_row", "array_col"]));
    desk.write(
        "spots.csv",
        "barcode,in_tissue,array_row,array_col,pxl_row,pxl_col\nA,1,0,16,9,7\nC,0,50,102,8,5\n",
    );
    desk.assert_bad_input("solve spots.csv spots.csv", &["in doubt", "--columns"]);
    assert_eq!(read(&desk, "spots.csv", " --columns pxl_col,pxl_row").0["column_numbers"], json!([6, 5]));
    let summary = desk.run("solve centroid.csv centroid.csv --backend cpu").stdout;
    assert!(
        summary.contains("centroid.csv (table): 20 points in 2-D, from columns x_centroid, y_centroid"),
        "{summary}"
    );
}

#[test]
fn a_format_is_recognised_before_a_table_is_guessed_at() {
    let desk = desk();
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
        fs::copy(desk.path(name), desk.path("unnamed")).unwrap();
        for name in [name, "unnamed"] {
            let (input, remarks) = read(&desk, name, "");
            assert_eq!(
                ([&input["points"], &input["dimension"]], &*remarks),
                ([&json!(points), &json!(dimension)], ""),
                "{name}"
            );
        }
    }
    assert!(value(&desk, "solve box.stl box.off --area --eps 0") < 1e-12);
    assert!(value(&desk, "gw box_ascii.stl box.off --metric geodesic").is_finite());
    let (input, remarks) = read(&desk, "colours.xyz", "");
    assert!(input["dimension"] == 3 && !remarks.contains("warning"), "{remarks}");

    desk.assert_bad_input("solve points.json y.csv", &["JSON", "pandas"]);
    desk.write(
        "mesh",
        "# vtk DataFile Version 3.0\nbox\nASCII\nDATASET POLYDATA\nPOINTS 2 float\n0 0 0\n1 1 1\n",
    );
    desk.assert_bad_input("solve mesh y.csv", &["VTK", "PLY"]);
    desk.assert_bad_input("solve header_length.npy y.csv", &["header is damaged", "bytes"]);
}
