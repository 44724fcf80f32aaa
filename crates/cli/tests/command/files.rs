//! Tests that the command reads the same points from many file formats and table dialects, and refuses
//! damaged or ambiguous files. Also tests the labels in its outputs, and resuming after Ctrl-C.

use std::fs;

use npyz::Order;

use crate::contract::{TestDir, npy};

const POINTS: [[f64; 3]; 6] = [
    [0.5, 1.25, -2.0],
    [2.0, 3.5, 0.25],
    [4.0, 7.0, 1.5],
    [-1.5, 0.75, 8.0],
    [3.0, 2.5, 1.0],
    [0.25, 6.0, 4.5],
];

/// Returns `template` repeated for each of [`POINTS`], with `{i}` replaced by the point's index and `{x}`,
/// `{y}`, `{z}` by its coordinates.
fn lines(template: &str) -> String {
    let line = |(i, [x, y, z]): (usize, &[f64; 3])| {
        let pairs = [("{i}", i as f64), ("{x}", *x), ("{y}", *y), ("{z}", *z)];
        pairs.iter().fold(template.to_owned(), |line, (key, value)| line.replace(key, &value.to_string()))
    };
    POINTS.iter().enumerate().map(line).collect()
}

/// Returns the bytes of an .npy file of [`POINTS`] with the NumPy type string `kind`. `encode` gives each
/// number's bytes.
fn raw_npy(kind: &str, encode: impl Fn(f64) -> Vec<u8>) -> Vec<u8> {
    let header = format!("{{'descr': '{kind}', 'fortran_order': False, 'shape': (6, 3), }}\n");
    let numbers = POINTS.as_flattened().iter().flat_map(|&x| encode(x)).collect::<Vec<_>>();
    [b"\x93NUMPY\x01\0", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), &numbers].concat()
}

/// Writes `content` to the file `name`, and returns the coordinates that the command reads from it and its
/// standard error. It runs a flow of zero steps, which writes its input back unchanged.
#[track_caller]
fn read(dir: &TestDir, name: &str, content: &[u8], options: &str) -> (Vec<f64>, String) {
    dir.write(name, content);
    let outcome = dir.run(format!("flow {name} {name} --steps 0 --backend cpu --out out {options}").trim());
    assert_eq!(outcome.code, 0, "{}\n{}", String::from_utf8_lossy(content), outcome.stderr);
    (dir.array("out/points.npy").1, outcome.stderr)
}

#[test]
fn every_way_to_save_points_reads_alike() {
    let (dir, plain) = (TestDir::new(), lines("{x},{y},{z}\n"));
    let tables = [
        plain.clone(),
        format!("\u{feff}x,y,z\r\n# a note\r\n\r\n{}", lines("\"{x}\", {y},{z},\r\n")),
        format!("Survey 12\nexported,2026\n\nid,x,y,z\n{},,,\n", lines("{i}7,{x},{y},{z}\n")),
        format!("Scan of 3 May\n{plain}"),
        format!(",0,1,2\n{}", lines("{i},{x},{y},{z}\n")),
        format!("0,1,2\n{}", POINTS.map(|[x, y, z]| format!("{x:?},{y:?},{z:?}\n")).concat()),
        format!("\"x\" \"y\" \"z\"\n{}", lines("\"cell {i}\" {x} {y} {z}\n")),
        format!("# id x y z\n{}", lines("  {i}1   {x}\t{y}  {z} \n")),
        format!("name;x;y;z\n{}Total;8,25;21;13,25\n", lines("p {i};{x};{y};{z}\n").replace('.', ",")),
        format!("z\tcell_type\ty\tx\n{}", lines("{z}\t1\t{y}\t{x}\r")),
        format!("label,x,y,z\n,mm,mm,mm\n{}", lines("\"a,\nb\",{x},{y},{z}\n")),
        plain.replace('-', "\u{2212}"),
        lines("{x} {y} {z}\n").replace('.', ","),
        format!(",0,1,2\n{}", lines("{i}3,{x},{y},{z}\n")),
        format!("\"x\" \"y\" \"z\"\n{}", lines("\"{i}3\" {x} {y} {z}\n")),
        format!("PointID,x,y,z\n-,m,m,m\n{}", lines("{i}3,{x},{y},{z}\n")),
        format!("# Sample of points\n6\n{}", lines("{x} {y} {z} # a remark\n")),
        format!("cell,x,y,z\n{}", lines("20491350011010000{i},{x},{y},{z}\n")),
        lines("#00800{i},{x},{y},{z}\n"),
    ];
    let utf16 = |bytes: fn(u16) -> [u8; 2], mark: &str| {
        format!("{mark}{plain}").encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let ply = |format: &str| {
        format!(
            "ply\nformat {format} 1.0\nelement vertex 6\nproperty float x\nproperty float y\nproperty float z\nend_header\n"
        )
    };
    let floats = |bytes: fn(f32) -> [u8; 4]| {
        POINTS.as_flattened().iter().flat_map(|&x| bytes(x as f32)).collect::<Vec<_>>()
    };
    let columns: Vec<f32> = (0..18).map(|at| POINTS[at % 6][at / 6] as f32).collect();
    let files = tables.into_iter().map(|table| ("table", table.into_bytes())).chain([
        ("table", utf16(u16::to_le_bytes, "\u{feff}")),
        ("table", utf16(u16::to_be_bytes, "\u{feff}")),
        ("table", [b"L\xe4nge,H\xf6he,Tiefe\n", plain.as_bytes()].concat()),
        ("a.OBJ", format!("# mesh\n{}vn 0 0 1\nf 1 2 3\n", lines("v {x} {y} {z} 1 0 0\n")).into_bytes()),
        ("a.xyz", format!("6\nenergy 1 2 3\n{}", lines("C {x} {y} {z}\n")).into_bytes()),
        ("a.xyz", lines("{x} {y} {z} 0.5 0.5 0.1\n").into_bytes()),
        ("mesh", (ply("ascii") + &lines("{x} {y} {z}\n")).into_bytes()),
        ("mesh", [ply("binary_big_endian").into_bytes(), floats(f32::to_be_bytes)].concat()),
        ("array", npy(&[6, 3], Order::Fortran, &columns)),
        ("array", raw_npy(">f8", |x| x.to_be_bytes().into())),
        ("array", raw_npy("<f2", |x| half::f16::from_f64(x).to_le_bytes().into())),
    ]);
    for (name, content) in files {
        assert_eq!(
            read(&dir, name, &content, "").0,
            POINTS.as_flattened(),
            "{}",
            String::from_utf8_lossy(&content)
        );
    }
    assert_eq!(read(&dir, "array", &npy(&[2], Order::C, &[-3i16, 4]), "").0, [-3.0, 4.0]);
    assert_eq!(read(&dir, "table", b"0,05\n1,5\n", "--decimal comma").0, [0.05, 1.5]);
    assert_eq!(
        read(&dir, "table", "1.234,5;2\n7;1\u{a0}000,5\n".as_bytes(), "").0,
        [1234.5, 2.0, 7.0, 1000.5]
    );
}

#[test]
fn options_pick_columns() {
    let dir = TestDir::new();
    let table = format!("mass,a,b,c\n{}", lines("1{i},{x},{y},{z}\n"));
    assert_eq!(read(&dir, "table", table.as_bytes(), "--weight-column mass").0, POINTS.as_flattened());
    assert_eq!(dir.array("out/weights.npy").1[5], 15.0);
    assert_eq!(read(&dir, "table", table.as_bytes(), "--columns C,2-3").0[..3], [-2.0, 0.5, 1.25]);
    dir.assert_bad_input("solve table table", &["column 1 (\"mass\")", "--weight-column"]);
    dir.assert_bad_input("solve table table --columns q", &["no column \"q\""]);
    dir.write("weights", "name,w\nc,0.7\nb,0.2\na,0.1\n");
    read(&dir, "table", b"name,x\na,0\nb,1\nc,5\n", "--weights-a weights");
    assert_eq!(dir.array("out/weights.npy").1, [0.1, 0.2, 0.7]);
    assert_eq!(read(&dir, "table", b"0,1\n.5,.5\n1.5,.5\n.5,2.5\n", "--header yes").0.len(), 6);
    assert_eq!(read(&dir, "table", b"1,234\t5\n6\t7\n", "--decimal point").0, [1234.0, 5.0, 6.0, 7.0]);
}

#[test]
fn nothing_is_dropped_or_taken_as_a_coordinate_on_a_guess() {
    let dir = TestDir::new();
    let counts =
        |header: &str, first: &str| format!("{header}\n{}", lines(&format!("{first},2{{i}}{{i}},7\n")));
    // Each case has an ambiguous table, a phrase that its error must contain, and optionally a flag that
    // resolves the ambiguity with the dimension of the points that are then read.
    for (table, named, settled) in [
        (lines("{i},{x},{y},{z}\n"), "--label-column", Some(("--label-column 1", 3))),
        (lines("{i}.0e0 {x} {y} {z}\n"), "--columns", Some(("--columns 1-4", 4))),
        (lines("{x},{y},{i}{i}\n"), "column 3 may be", Some(("--columns 1,2", 2))),
        (counts("entity,CD4,EGFR", "2049135{i}0110100007"), "\"entity\"", Some(("--label-column entity", 2))),
        (counts("stamp,CD4,EGFR", "17{i}0000000"), "\"stamp\"", Some(("--columns 2-3", 2))),
        (counts("code,CD4,EGFR", "00{i}5"), "\"code\"", Some(("--label-column code", 2))),
        (counts("in_tissue,x,y", "1"), "--columns", Some(("--columns x,y", 2))),
        (
            format!("fov,x_centroid,y_centroid\n{}", lines("3,{x},{y}\n")),
            "\"fov\"",
            Some(("--columns 2-3", 2)),
        ),
        (counts("hash,CD4,EGFR", "-17{i}0000000"), "\"hash\"", Some(("--columns 1,3", 2))),
        (counts("UV_index,CD4,EGFR", "1{i}{i}"), "\"UV_index\"", Some(("--columns 1,3", 2))),
        (format!("X,PC1,PC2\n{}", lines("{i},{x},{y}\n")), "\"X\"", Some(("--columns 2-3", 2))),
        (format!("x,y,x_index\n{}", lines("{x},{y},1{i}{i}\n")), "\"x_index\"", Some(("--columns 1,2", 2))),
        (format!("sample,400,450\n{}", lines("s{i},{i}.5,{i}.25\n")), "--header", Some(("--header yes", 2))),
        ("a,b\nnd,nd\n0.5,1.5\n2.5,0.5\n".into(), "line 2, column 1", None),
        ("a,b\n(0.5),(0.3)\n0.5,1.5\n2.5,0.5\n".into(), "line 2, column 1", None),
        (format!("u,v\n{}0.5,3\n0.5,8\n", "1.5,BDL\n".repeat(12)), "line 2, column 2", None),
        ("land,2019,2020\nFR,5,7\nDE,6,1\n".into(), "--header", Some(("--header yes", 2))),
        ("0,1,2\n5,3,9\n7,7,2\n".into(), "--header", Some(("--header no", 3))),
        ("0,05\n1,5\n".into(), "--decimal", Some(("--decimal point --columns 1,2", 2))),
        ("x,y,z\n0.5,0.5,\n1.5,0.5,\n".into(), "is empty", Some(("--columns x,y", 2))),
        ("sample,value\ns1,<0.5\ns2,<0.5\ns3,<0.5\ns4,7.75\n".into(), "line 2, column 2", None),
        ("sample,u,v\ns1,ND,ND\ns2,0.5,1.5\ns3,7.75,1.5\n".into(), "line 2, column 2", None),
        (format!("u,v\n0.5,0.5\n{}", "1.5,low\n".repeat(5)), "line 3, column 2", Some(("--columns u", 1))),
        ("name,x\n#1,0.5\nA,0.7\n".into(), "line 2 may be a comment", None),
        ("x,y\n0.5,1.5\n,\n2.5,1.5\n".into(), "line 3 has only missing", None),
        ("name,x\nA,0.5\nB,0.7\nMean,9.5\n".into(), "line 4 is labelled", None),
    ] {
        dir.write("table", &table);
        dir.assert_bad_input("mmd table table", &[named]);
        if let Some((option, dimension)) = settled {
            assert_eq!(dir.json(&format!("mmd table table {option}"), 0)["dimension"], dimension, "{table}");
        }
    }
    for (table, numbers) in
        [("1,2,3\n4,5,6\n", 6), ("5,3\n9,1\n2,8\n", 6), ("0.5,1.5,0\n2.5,0.5,0\n1,7,0\n", 9)]
    {
        let (points, remarks) = read(&dir, "table", table.as_bytes(), "");
        assert_eq!((points.len(), &*remarks), (numbers, ""), "{table}");
    }
}

#[test]
fn a_damaged_or_ambiguous_file_is_refused_with_its_line() {
    let (dir, whole) = (TestDir::new(), npy(&[300, 2], Order::C, &[0.5; 600]));
    for (content, words) in [
        (&b"1,2\n3,nan\n"[..], &["line 2, column 2", "not finite"][..]),
        (b"1,2\n3\n", &["line 2", "1 fields"]),
        (b"1,2\n3,4\n5,6,7\n", &["line 3", "3 fields"]),
        (b"1,2\n3,x\n", &["line 2, column 2", "\"x\""]),
        (b"1,x\n3,4\n5,6\n", &["line 1, column 2"]),
        (b"1,2\n3,4\n9,6\n5,8\n7,x\n2,2\n4,7\n", &["line 5, column 2"]),
        (b"x,y\n\n\"1\",2\n\n3,\n", &["line 5", "missing"]),
        (b"1,2\r\n# note\r\n\r\n#N/A,3\r\n", &["line 4", "#N/A"]),
        (b"name,x,y\na,,\nb,0.1,0.3\n", &["line 2", "missing"]),
        (b"NA,NA\n1,2\n", &["line 1", "NA"]),
        (b"0,5;1\n0.25;2\n", &["line 2", "decimal mark"]),
        (b"1,234\t5\n6\t7\n", &["line 1", "--decimal"]),
        (b"0,1\n.5,.5\n1.5,.5\n.5,2.5\n", &["line 1", "--header"]),
        (b"x,y\n", &["no numbers"]),
        (b"", &["empty"]),
        (b"PK\x03\x04", &["CSV"]),
        (b"ply\nformat binary_little_endian 1.0\nelement vertex 99999999999\nproperty float x\nend_header\n", &["promises 99999999999"]),
        (&whole[..1000], &["promises 300 × 2"]),
        (&whole[..20], &["header"]),
        (&npy(&[1, 1, 2], Order::C, &[0.5; 2]), &["shape"]),
    ] {
        dir.write("bad", content);
        dir.assert_bad_input("solve bad y.csv", &[&["bad: "], words].concat());
    }
}

#[test]
fn matches_and_plots_keep_labels_as_text() {
    let dir = TestDir::new();
    dir.write("a.csv", "name,x,y\n=1+1,0,0\n<b>&\u{1b},1,0\n");
    dir.write("b.csv", "name,x,y\n\"Smith, \"\"J\"\"\",1,0.1\n@home,0,0.1\nfar,9,9\n");
    dir.json(
        "solve a.csv b.csv --penalty kl:1 --eps 0.01 --backend cpu --matches m.csv --partners 1 --plot p.svg",
        0,
    );
    let rows: Vec<_> =
        csv::Reader::from_path(dir.path("m.csv")).unwrap().into_records().map(Result::unwrap).collect();
    assert_eq!(
        [&rows[0][2], &rows[0][4], &rows[1][4], &rows[4][2]],
        ["'=1+1", "'@home", "Smith, \"J\"", "far"]
    );
    assert!(rows[0][3].parse::<f64>().unwrap() > 0.7 && rows[4][3].parse::<f64>().unwrap() < 1e-9);
    let svg = fs::read_to_string(dir.path("p.svg")).unwrap();
    assert!(svg.contains("&lt;b&gt;&amp;") && !svg.contains("<b>") && !svg.contains('\u{1b}'));

    dir.json("gw a.csv b.csv --backend cpu --plot p.png", 0);
    assert_eq!(image::open(dir.path("p.png")).unwrap().width(), 1_200);
    dir.assert_bad_input("solve a.csv b.csv --plot p.pdf", &[".png or .svg"]);
    assert_eq!(dir.run("solve a.csv b.csv --matches nowhere/m.csv").stdout, "");
}

#[cfg(unix)]
#[test]
fn ctrl_c_keeps_the_potentials_for_a_later_run() {
    let dir = TestDir::new();
    // Plain Sinkhorn iterations would take days on this problem, so the signal is sure to arrive during the
    // solve.
    let problem = "solve x.csv y.csv --penalty kl:1000 --eps 1e-5 --precision f64 --out out --json";
    let slow = format!("{problem} --method plain --tol 1e-9 --max-iter 1000000000");
    let child = dir.command(&slow).stdout(std::process::Stdio::piped()).spawn().unwrap();
    // Wait for the output folder, which the command creates only after installing its Ctrl-C handler.
    while !dir.path("out").exists() {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    assert!(
        std::process::Command::new("sh")
            .args(["-c", &format!("kill -INT {}", child.id())])
            .status()
            .unwrap()
            .success()
    );
    let output = child.wait_with_output().unwrap();
    assert!(output.status.code() == Some(3) && String::from_utf8_lossy(&output.stdout).contains("cancelled"));

    let problem = "solve x.csv y.csv --penalty kl:0.2 --eps 0.01 --precision f64 --out out --warm-start out";
    let resumed = dir.json(problem, 0);
    let again = dir.json(problem, 0);
    assert!(again["iterations"].as_u64().unwrap() <= 2);
    crate::support::assert_close(
        again["value"].as_f64().unwrap(),
        resumed["value"].as_f64().unwrap(),
        1e-6,
        "value",
    );
}

#[test]
fn sparse_costs_are_refused_unless_only_the_diagonal_is_absent() {
    let (dir, head) = (TestDir::new(), "%%MatrixMarket matrix coordinate real general\n");
    dir.write("whole.mtx", format!("{head}2 2 2\n1 2 1.5\n2 1 2.5\n"));
    assert_eq!(dir.json("solve --cost-matrix whole.mtx --eps 0", 0)["value"], 0.0);
    dir.write("gaps.mtx", format!("{head}2 2 2\n1 1 1.5\n2 1 2.5\n"));
    for line in ["solve --cost-matrix gaps.mtx", "gw gaps.mtx whole.mtx --distances"] {
        dir.assert_bad_input(line, &["gaps.mtx", "0 or infinity"]);
    }
}
