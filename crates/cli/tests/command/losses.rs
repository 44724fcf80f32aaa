//! Tests `divergence`, `mmd`, `barycenter`, `flow`, `interpolate` and `gw` on the shipped example, and on
//! images and volumes whose answers are known.

use image::GrayImage;

use crate::contract::{TestDir, npy};
use crate::support::assert_close;

/// Returns a test folder that also has `left.png` and `right.png`, of 20 rows and 30 columns. Each shows one
/// disc, whose brightness is the matching entry of `levels`.
fn dir_with_discs(levels: [u8; 2]) -> TestDir {
    let dir = TestDir::new();
    for (name, centre, level) in [("left.png", 8, levels[0]), ("right.png", 20, levels[1])] {
        let pixel = |x: u32, y: u32| {
            image::Luma([if x.abs_diff(centre).pow(2) + y.abs_diff(10).pow(2) <= 16 { level } else { 0 }])
        };
        GrayImage::from_fn(30, 20, pixel).save(dir.path(name)).unwrap();
    }
    dir
}

#[test]
fn divergence_and_mmd_write_their_gradients() {
    let dir = TestDir::new();
    for command in
        ["divergence x.csv y.csv --penalty kl:1", "mmd x.csv y.csv --kernel gaussian:0.3", "mmd x.csv y.csv"]
    {
        assert!(
            dir.json(&format!("{command} --backend cpu --gradient --out out"), 0)["value"].as_f64().unwrap()
                > 1e-3
        );
        assert_eq!(
            (dir.array("out/gradient_points_a.npy").0, dir.array("out/gradient_weights_b.npy").0),
            (vec![200, 2], vec![220])
        );
    }
    assert_eq!(dir.json("divergence x.csv x.csv --backend cpu", 0)["value"], 0.0);
    assert_eq!(dir.json("divergence x.csv y.csv --backend cpu --max-iter 1", 3)["status"], "iteration_limit");
    dir.assert_bad_input("mmd x.csv y.csv --kernel gaussian", &["gaussian:SIGMA"]);
}

#[test]
fn images_and_volumes_are_grids() {
    let dir = dir_with_discs([255, 100]);
    dir.assert_bad_input("divergence left.png right.png", &["mass 49 ", "--normalize"]);
    let report = dir.json("divergence left.png right.png --normalize --backend cpu", 0);
    assert_close(report["value"].as_f64().unwrap(), (12.0f64 / 29.0).powi(2), 1e-4, "the squared shift");

    // Two 2 × 2 × 3 volumes with one occupied cell each: (0, 1, 0) in C order, and (1, 0, 2) in Fortran
    // order.
    let cell = |at: usize| (0..12).map(|k| f32::from(u8::from(k == at))).collect::<Vec<_>>();
    dir.write("a.npy", npy(&[2, 2, 3], npyz::Order::C, &cell(3)));
    dir.write("b.npy", npy(&[2, 2, 3], npyz::Order::Fortran, &cell(9)));
    assert_close(
        dir.json("solve a.npy b.npy --grid --backend cpu", 0)["transport_cost"].as_f64().unwrap(),
        1.5,
        1e-4,
        "cost",
    );

    dir.write("cut.png", &std::fs::read(dir.path("left.png")).unwrap()[..60]);
    dir.assert_bad_input("solve cut.png left.png", &["cut.png", "PNG"]);
    dir.assert_bad_input("solve left.png left.png --weights-a x.csv", &["own weights"]);
}

#[test]
fn barycenters_of_images_and_of_clouds() {
    let dir = dir_with_discs([255, 255]);
    dir.json("barycenter left.png right.png --eps 2e-3 --backend cpu --out out", 0);
    let picture = image::open(dir.path("out/barycenter.png")).unwrap().into_luma8();
    assert_eq!(picture.dimensions(), (30, 20));
    for (x, y, pixel) in picture.enumerate_pixels() {
        assert_eq!(pixel.0[0] > 127, x.abs_diff(14).pow(2) + y.abs_diff(10).pow(2) <= 16, "at {x}, {y}");
    }
    assert_eq!(dir.array("out/weights.npy").0, [20, 30]);

    dir.json("barycenter x.csv y.csv --shares 3,1 --penalty kl:1 --backend cpu --out out", 0);
    assert_eq!(dir.array("out/points.npy").0, [200, 2]);
    dir.assert_bad_input("barycenter x.csv y.csv --shares 1", &["shares"]);
}

#[test]
fn a_flow_descends() {
    let dir = TestDir::new();
    let report = dir.json("flow x.csv y.csv --steps 20 --backend cpu --out out", 0);
    assert!(report["value"].as_f64().unwrap() < 0.05 * report["initial_value"].as_f64().unwrap());
    assert_eq!((dir.array("out/values.npy").0, dir.array("out/points.npy").0), (vec![21], vec![200, 2]));
}

#[test]
fn interpolation_writes_frames_or_particles() {
    let dir = dir_with_discs([255, 100]);
    dir.json("interpolate left.png right.png --delta 0.5 --times 0,0.5,1 --backend cpu --out out", 0);
    let picture = |name: &str| image::open(dir.path(name)).unwrap().into_luma8();
    assert_eq!(
        (picture("out/frame_0.png"), picture("out/frame_2.png")),
        (picture("left.png"), picture("right.png"))
    );
    assert!(picture("out/frame_1.png")[(13, 10)].0[0] > 100);

    dir.json("interpolate x.csv y.csv --delta 0.2 --times 1 --backend cpu --out out", 0);
    assert_close(dir.array("out/masses_0.npy").1.iter().sum(), 1.0, 1e-12, "b's mass");
    dir.assert_bad_input("interpolate x.csv y.csv --delta 0.2 --times 2", &["--times"]);
}

#[test]
fn gw_matches_clouds_graphs_and_matrices() {
    let dir = TestDir::new();
    for metric in ["euclidean", "sqeuclidean", "knn:8"] {
        let report = dir.json(&format!("gw x.csv y.csv --metric {metric} --penalty kl:1 --eps 0.02 --backend cpu --out out --save-plan"), 0);
        assert_close(
            dir.array("out/plan.npy").1.iter().sum(),
            report["mass"].as_f64().unwrap(),
            1e-4,
            "mass",
        );
    }
    dir.write("a.csv", "0,1\n1,0\n");
    dir.write("b.csv", "0,3\n3,0\n");
    dir.write("swap.csv", "1,0\n0,1\n");
    let report = dir
        .json("gw a.csv b.csv --distances --feature-costs swap.csv --backend cpu --out out --save-plan", 0);
    assert_close(report["distortion"].as_f64().unwrap(), 2.0, 1e-4, "distortion");
    assert_close(dir.array("out/plan.npy").1[1], 0.5, 1e-4, "the features' choice");
    assert_eq!(dir.json("gw a.csv a.csv --distances --debias --backend cpu", 0)["divergence"], 0.0);
    assert_eq!(dir.json("gw x.csv y.csv --max-iter 1 --backend cpu", 3)["status"], "iteration_limit");
    dir.assert_bad_input("gw x.csv y.csv --distances", &["x.csv", "square"]);
    dir.assert_bad_input("gw x.csv y.csv --penalty tv:1 --backend cpu", &["kl or berg"]);
}

#[test]
fn an_mmd_that_f32_cannot_resolve_is_not_converged() {
    let dir = TestDir::new();
    dir.write("a.csv", "0.5,0.25\n1.5,0.75\n");
    dir.write("b.csv", "0.5001,0.25\n1.5,0.75\n");
    let line = "mmd a.csv b.csv --kernel gaussian:1 --backend cpu";
    assert_eq!(dir.json(&format!("{line} --precision f32"), 3)["status"], "stalled");
    // One point of mass ½ moves by 10⁻⁴, so the MMD is ½² · 2(1 − exp(−10⁻⁸ / 2)).
    assert_close(dir.json(line, 0)["value"].as_f64().unwrap() / 2.5e-9, 1.0, 1e-4, "the MMD in f64");
}

#[test]
fn a_matrix_refuses_the_options_that_pick_columns() {
    let dir = TestDir::new();
    dir.write("m.csv", "0,1\n1,0\n");
    for command in ["solve --cost-matrix m.csv", "gw m.csv m.csv --distances"] {
        for option in ["--columns", "--weight-column", "--weight-column-a", "--label-column-b"] {
            dir.assert_bad_input(&format!("{command} {option} 1"), &[option, "cannot be used with"]);
        }
    }
}
