//! Tests the command's plots, tables of matches, saved clouds and help examples, and that no output
//! overwrites an input.

use std::fs;

use image::{GrayImage, Luma, RgbImage};
use npyz::Order;

use crate::contract::{TestDir, npy};
use crate::names::dir_with_samples;
use crate::support::assert_all_close;

/// Returns the centroid of the pixels for which `test(x, y, colour)` is true, and the width and height of
/// their bounding box.
fn extent(picture: &RgbImage, test: impl Fn(u32, u32, [u8; 3]) -> bool) -> ([f64; 2], [u32; 2]) {
    let found: Vec<[u32; 2]> = picture
        .enumerate_pixels()
        .filter(|&(x, y, colour)| test(x, y, colour.0))
        .map(|(x, y, _)| [x, y])
        .collect();
    let along = |axis: usize| found.iter().map(move |pixel| pixel[axis]);
    let centre = [0, 1].map(|axis| along(axis).map(f64::from).sum::<f64>() / found.len() as f64);
    (centre, [0, 1].map(|axis| along(axis).max().unwrap() - along(axis).min().unwrap()))
}

fn plot(dir: &TestDir, line: &str) -> RgbImage {
    dir.json(&format!("{line} --backend cpu --plot p.png"), 0);
    image::open(dir.path("p.png")).unwrap().into_rgb8()
}

fn save_discs(dir: &TestDir, name: &str, centres: &[[f64; 2]]) {
    let is_inside = |x: u32, y: u32| {
        centres.iter().any(|centre| (f64::from(x) - centre[0]).hypot(f64::from(y) - centre[1]) < 6.0)
    };
    GrayImage::from_fn(40, 40, |x, y| Luma([if is_inside(x, y) { 255 } else { 0 }]))
        .save(dir.path(name))
        .unwrap();
}

#[test]
fn no_output_replaces_an_input() {
    let dir = TestDir::new();
    let array = npy(&[2, 2], Order::C, &[0.0, 1.0, 2.0, 3.0]);
    ["points.npy", "plan.npy", "positions_1.npy", "gradient_points_b.npy"]
        .iter()
        .for_each(|name| dir.write(name, &array));
    save_discs(&dir, "barycenter.png", &[[9.0, 9.0]]);
    dir.write("w.csv", "0.5\n0.5\n");
    dir.write("c_1.csv", "3,1\n2,5\n");
    fs::hard_link(dir.path("x.csv"), dir.path("link.csv")).unwrap();
    let contents = || {
        let mut paths: Vec<_> =
            fs::read_dir(dir.path(".")).unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        paths.iter().map(|path| fs::read(path).unwrap()).collect::<Vec<_>>()
    };
    let before = contents();
    for line in [
        "solve x.csv y.csv --matches x.csv",
        "divergence x.csv y.csv --matches ./y.csv",
        "solve x.csv y.csv --matches link.csv",
        "gw points.npy y.csv --weights-a w.csv --matches w.csv",
        "solve points.npy points.npy --warm-start w.csv --matches w.csv",
        "solve barycenter.png barycenter.png --plot barycenter.png",
        "solve --cost-matrix plan.npy --out . --save-plan",
        "mmd gradient_points_b.npy y.csv --gradient --out .",
        "flow points.npy y.csv --out .",
        "flow x.csv y.csv --save-cloud y.csv",
        "barycenter barycenter.png --out .",
        "interpolate positions_1.npy y.csv --out .",
        "interpolate c_1.csv y.csv --save-cloud c.csv",
    ] {
        dir.assert_bad_input(line, &["would overwrite the input"]);
    }
    dir.assert_bad_input("solve x.csv y.csv --matches p.png --plot p.png", &["same file"]);
    assert!(contents() == before);
    dir.json("solve points.npy plan.npy --backend cpu --out .", 0);
    dir.json("solve points.npy plan.npy --backend cpu --out . --warm-start .", 0);
}

#[test]
fn an_image_is_drawn_upright_with_where_mass_is_made_and_lost() {
    let dir = dir_with_samples();
    let picture = plot(&dir, "solve letter_T.png letter_T.png");
    // Find the letter in the plot's first panel. It is the white pixels enclosed by the image's black
    // background, unlike the white of the page.
    let is_black = |x: u32, y: u32| picture.get_pixel(x, y).0 == [0; 3];
    let rows: Vec<u32> =
        (0..picture.height() / 2).filter(|&y| (0..600).filter(|&x| is_black(x, y)).count() > 100).collect();
    let white_run = |y: u32| {
        let (first, last) = ((0..600).find(|&x| is_black(x, y)), (0..600).rfind(|&x| is_black(x, y)));
        first.zip(last).map_or(0, |(first, last)| {
            (first..last).filter(|&x| picture.get_pixel(x, y).0 == [255; 3]).count()
        })
    };
    let runs: Vec<usize> = (rows[0]..rows[rows.len() - 1]).map(white_run).filter(|&run| run > 0).collect();
    assert!(runs[5] > 3 * runs[runs.len() - 5], "the bar is at the top, and the stem under it");

    save_discs(&dir, "a.png", &[[20.0, 20.0], [7.0, 7.0]]);
    save_discs(&dir, "b.png", &[[20.0, 20.0], [32.0, 32.0]]);
    let picture = plot(&dir, "solve a.png b.png --penalty kl:0.005 --eps 0.001 --matches m.csv");
    let (lost, _) = extent(&picture, |_, _, [red, green, _]| red > 180 && green < 60);
    let (made, _) = extent(&picture, |_, _, [red, _, blue]| blue > 150 && red < 60);
    assert!(lost[0] < 300.0 && made[0] > 900.0 && lost[1] + 150.0 < made[1], "{lost:?} {made:?}");
    let lit = |name: &str| {
        image::open(dir.path(name)).unwrap().into_luma8().iter().filter(|&&level| level > 0).count()
    };
    assert_eq!(
        fs::read_to_string(dir.path("m.csv")).unwrap().lines().count(),
        1 + lit("a.png") + lit("b.png")
    );

    dir.json("solve a.png b.png --backend cpu --plot p.svg", 0);
    let svg = fs::read_to_string(dir.path("p.svg")).unwrap();
    assert!(svg.matches("<image ").count() == 4 && svg.contains("a: a.png") && svg.contains("b: b.png"));
}

#[test]
fn a_tall_cloud_stays_upright() {
    let dir = TestDir::new();
    let pole: String = (0..30)
        .map(|k| {
            format!("{:?},{:?},{:?}\n", f64::from(k % 3) / 10.0, f64::from(k) / 10.0, f64::from(k % 2) / 10.0)
        })
        .collect();
    dir.write("pole.csv", pole);
    let size = |options: &str| {
        let picture = plot(&dir, &format!("solve pole.csv pole.csv --eps 0{options}"));
        extent(&picture, |_, y, [red, green, blue]| y > 68 && blue > green.saturating_add(60) && red > green)
            .1
    };
    let ([width, height], [lying_width, lying_height]) = (size(""), size(" --up z"));
    assert!(
        height > 4 * width && lying_width > 3 * lying_height,
        "{width} {height} {lying_width} {lying_height}"
    );
}

#[test]
fn barycenters_flows_and_geodesics_are_drawn_and_saved_as_clouds() {
    let dir = TestDir::new();
    dir.write("a.csv", "name,=u,v\n=p,0,0\nq,1,0\n");
    dir.write("b.csv", "name,=u,v\nr,0,2\ns,1,2\n");
    // Reads the points of a file through the command: a flow of zero steps writes its input back unchanged.
    let points = |name: &str, options: &str| {
        dir.json(&format!("flow {name} {name} --steps 0 --backend cpu --out out{options}"), 0);
        dir.array("out/points.npy").1
    };
    for (line, title, name, height) in [
        ("barycenter a.csv b.csv --eps 0.01", "barycenter", "c", 1.0),
        ("flow a.csv b.csv --eps 0.01 --steps 30", "step 30", "c", 2.0),
        ("interpolate a.csv b.csv --times 0,0.25", "time 0.25", "c_1", 0.5),
    ] {
        for extension in ["ply", "csv"] {
            dir.json(&format!("{line} --backend cpu --plot p.svg --save-cloud c.{extension}"), 0);
        }
        let svg = fs::read_to_string(dir.path("p.svg")).unwrap();
        assert!([title, "a.csv", "b.csv", "=u"].iter().all(|text| svg.contains(text)), "{line}");
        assert_all_close(
            &points(&format!("{name}.ply"), ""),
            &[0.0, height, 0.0, 1.0, height, 0.0],
            1e-2,
            line,
        );
        assert_all_close(
            &points(&format!("{name}.csv"), " --weight-column weight"),
            &[0.0, height, 1.0, height],
            1e-2,
            line,
        );
    }
    assert!(fs::read_to_string(dir.path("c.csv")).unwrap().starts_with("label,'=u,v,weight\n'=p,"));
    dir.assert_bad_input("flow a.csv b.csv --save-cloud c.obj", &[".ply or .csv"]);
}

#[test]
fn negligible_partners_are_left_out() {
    let dir = TestDir::new();
    dir.write("a.csv", "x\n0.0\n1.0\n2.0\n3.0\n");
    dir.json("solve a.csv a.csv --eps 0.05 --backend cpu --matches m.csv", 0);
    let table = fs::read_to_string(dir.path("m.csv")).unwrap();
    assert!(
        table.lines().count() == 9 && table.lines().skip(1).all(|line| line.ends_with(",,,,")),
        "{table}"
    );
}

#[test]
fn every_command_has_an_example_that_parses() {
    let dir = TestDir::new();
    let overview = dir.run("--help").stdout;
    assert!(overview.contains("eps (ε) is") && overview.contains("rho (ρ) is"));
    let commands = overview
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .map_while(|line| line.split_whitespace().next());
    for command in commands.filter(|&command| command != "help") {
        let help = dir.run(&format!("{command} --help")).stdout;
        let examples: Vec<&str> = help.lines().filter_map(|line| line.strip_prefix("    ferrot ")).collect();
        assert!(!examples.is_empty(), "{command}");
        // The examples' files do not exist. The command opens them only after parsing its options, so "cannot
        // open it" shows that an example parses.
        for example in examples.iter().filter(|example| example.contains('.')) {
            dir.assert_bad_input(example, &["cannot open it"]);
        }
    }
}

#[test]
fn the_picture_of_a_debiased_barycenter_has_no_ripples() {
    let dir = TestDir::new();
    for (name, start) in [("a.png", 8), ("b.png", 48)] {
        let is_inside = |at: u32| (start..start + 40).contains(&at);
        GrayImage::from_fn(96, 96, |x, y| Luma([if is_inside(x) && is_inside(y) { 255 } else { 0 }]))
            .save(dir.path(name))
            .unwrap();
    }
    dir.json("barycenter a.png b.png --backend cpu --out out", 0);
    // The barycenter must be the same square halfway between the two, from pixel 28 to 68 along each axis.
    let picture = image::open(dir.path("out/barycenter.png")).unwrap().into_luma8();
    for (x, y, &Luma([level])) in picture.enumerate_pixels() {
        let from_centre = (f64::from(x) - 47.5).abs().max((f64::from(y) - 47.5).abs());
        assert!((from_centre > 17.0 || level > 245) && (from_centre < 23.0 || level < 5), "{x} {y} {level}");
    }
}
