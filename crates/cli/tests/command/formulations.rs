//! Tests the command's exact, partial and semi-relaxed formulations in `solve`, `interpolate` and `gw`
//! against closed forms on tiny inputs. Also tests meshes, barycenters on a cost matrix, and
//! `--memory-budget`.

use crate::contract::TestDir;
use crate::support::{assert_all_close, assert_close};

fn dir_with_points() -> TestDir {
    let dir = TestDir::new();
    dir.write("p.csv", "0.0,0.0\n1.0,0.0\n");
    dir.write("q.csv", "0.5,1.0\n1.5,1.0\n9.5,9.0\n9.5,9.0\n");
    dir
}

#[track_caller]
fn assert_key(dir: &TestDir, line: &str, key: &str, expected: f64, tolerance: f64) {
    assert_close(dir.json(line, 0)[key].as_f64().unwrap(), expected, tolerance, line);
}

#[test]
fn solve_takes_each_formulation() {
    let dir = dir_with_points();
    assert_key(&dir, "solve p.csv q.csv --eps 0 --cost cityblock --mass 0.5 --out o", "value", 0.75, 1e-14);
    let (shape, pairs) = dir.array("o/pairs.npy");
    assert_eq!((shape, pairs.chunks(3).map(|pair| pair[2]).sum::<f64>()), (vec![2, 3], 0.5));
    assert_key(&dir, "solve p.csv q.csv --eps 0 --penalty-b free", "value_upper", 1.25, 1e-12);
    assert_key(&dir, "solve p.csv q.csv --eps 0.1 --mass 0.3", "mass", 0.3, 1e-9);
    assert_key(&dir, "divergence p.csv q.csv --eps 0 --penalty tv:1", "value", 1.625, 1e-12);
    // With both marginals free and entropy relative to the counting measure, the plan gives each pair the
    // mass e^(−C/ε).
    let mass = 3.0 * (-1.25f64).exp() + (-3.25f64).exp();
    assert_key(&dir, "solve p.csv q.csv --eps 1 --penalty free --entropy counting", "mass", mass, 1e-5);

    dir.write("c.csv", "0.5,inf,inf\n0.5,inf,inf\n0.5,0.5,0.5\n");
    for eps in ["0", "0.1"] {
        dir.assert_bad_input(
            &format!("solve --cost-matrix c.csv --eps {eps}"),
            &["no feasible plan", "0.666667"],
        );
    }
    dir.assert_bad_input("solve p.csv q.csv --mass 2", &["lighter side"]);
    dir.assert_bad_input("solve p.csv q.csv --mass 0.5 --penalty kl:1", &["place of the penalties"]);
}

#[test]
fn interpolate_moves_mass_in_straight_lines() {
    let dir = dir_with_points();
    assert_key(&dir, "interpolate p.csv q.csv --mass 0.5 --times 0.5 --out o", "action", 0.3125, 1e-14);
    let (positions, masses) = (dir.array("o/positions_0.npy").1, dir.array("o/masses_0.npy").1);
    assert_all_close(&[positions[1], positions[3], masses.iter().sum()], &[0.5, 0.5, 1.0], 1e-14, "halfway");
    dir.assert_bad_input("interpolate p.csv q.csv --delta 1 --mass 0.5", &["--delta"]);
    dir.assert_bad_input("interpolate q.csv q.csv --cost cosine", &["distance"]);

    // Between two unit masses under KL, the mass e^(−C/2ρ) moves. The rest vanishes at the source and appears
    // at the target.
    dir.write("s.csv", "0.0,0.0\n");
    dir.write("t.csv", "1.0,0.0\n");
    let action = 0.5 * (-0.5f64).exp();
    assert_key(&dir, "interpolate s.csv t.csv --penalty kl:1 --times 0.5 --out k", "action", action, 1e-6);
    assert_all_close(&[dir.array("k/masses_0.npy").1.iter().sum()], &[1.0], 1e-9, "halfway under KL");
}

#[test]
fn gw_takes_each_formulation_and_gives_gradients_and_flows() {
    let dir = dir_with_points();
    assert_key(&dir, "gw p.csv q.csv --eps 0 --penalty-b free", "distortion", 0.0, 1e-12);
    assert_key(&dir, "gw p.csv q.csv --mass 0.4 --eps 0.01", "mass", 0.4, 1e-9);
    // Half of the terms of the distortion compare a distance of 1 with a distance of 2, and each has the loss
    // KL(1 | 2) = 1 − log 2. The others are 0.
    dir.write("twice.csv", "0.0,0.0\n2.0,0.0\n");
    assert_key(&dir, "gw p.csv twice.csv --eps 0 --kl-loss", "distortion", (1.0 - 2f64.ln()) / 2.0, 1e-9);
    let value = dir
        .json("gw p.csv q.csv --eps 1 --penalty kl:5 --init product --debias --gradient --out o", 0)["value"]
        .as_f64();
    assert_key(&dir, "gw p.csv q.csv --eps 1 --penalty kl:5 --method plain", "value", value.unwrap(), 1e-3);
    assert_eq!(
        (dir.array("o/gradient_points_a.npy").0, dir.array("o/gradient_weights_b.npy").0),
        (vec![2, 2], vec![4])
    );

    let flow = dir.json("flow p.csv q.csv --loss gw-divergence --eps 0.5 --steps 10", 0);
    assert!(flow["value"].as_f64().unwrap() < 0.1 * flow["initial_value"].as_f64().unwrap(), "{flow}");
    dir.assert_bad_input("flow p.csv q.csv --loss gw --cost euclidean", &["--metric"]);
}

/// Checks that a flat square and the same square folded along a diagonal are isometric under the geodesic
/// metric, but not under the Euclidean one.
#[test]
fn gw_measures_along_the_faces_of_obj_and_ply_meshes() {
    let dir = dir_with_points();
    dir.write("flat.obj", "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nf 1/1/1 2/1/1 -2//1 -1 # a quad\n");
    let header = "ply\nformat ascii 1.0\nelement vertex 4\nproperty double x\nproperty double y\nproperty double z\n\
                  element face 2\nproperty list uchar int vertex_indices\nend_header\n";
    dir.write(
        "folded.ply",
        format!("{header}0 0 0\n1 0 0\n1 1 0\n0.5 0.5 {}\n3 0 1 2\n3 0 2 3\n", 0.5f64.sqrt()),
    );
    assert_key(&dir, "gw flat.obj folded.ply --eps 0 --metric geodesic", "distortion", 0.0, 1e-12);
    assert!(dir.json("gw flat.obj folded.ply --eps 0", 0)["distortion"].as_f64().unwrap() > 0.02);
    dir.assert_bad_input("gw flat.obj p.csv --metric geodesic", &["p.csv", "no faces"]);
}

#[test]
fn a_barycenter_takes_a_cost_matrix() {
    let dir = dir_with_points();
    dir.write("c.csv", "0.0,1.0,4.0\n1.0,0.0,1.0\n4.0,1.0,0.0\n");
    dir.write("left.csv", "1.0\n0.0\n0.0\n");
    dir.write("right.csv", "0.0\n0.0\n1.0\n");
    dir.json("barycenter left.csv right.csv --cost-matrix c.csv --eps 0.1 --out o", 0);
    assert_all_close(&dir.array("o/weights.npy").1, &[0.0, 1.0, 0.0], 2e-3, "weights");
}

#[test]
fn the_memory_budget_takes_a_size_with_its_unit() {
    let dir = TestDir::new();
    let solve = "solve x.csv y.csv --penalty kl:0.2";
    for size in ["0", "500MB", "1.5GiB", "64k", "2e9B"] {
        assert_eq!(
            dir.json(&format!("{solve} --memory-budget {size}"), 0)["value"],
            dir.json(solve, 0)["value"]
        );
    }
    for size in ["4", "lots", "3XB", "=-1GB"] {
        let outcome = dir.run(&format!("{solve} --memory-budget {size}").replace(" =", "="));
        assert!(outcome.code == 2 && outcome.stderr.contains("500MB"), "{size}: {}", outcome.stderr);
    }
}
