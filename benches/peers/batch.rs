//! ferrot's side of the batch benchmark: `peers-batch FOLDER EPSILON TOLERANCE cpu|gpu`.
//!
//! It reads `x.npy` and `y.npy` in `FOLDER`, each of shape (problems, points, dimension), and solves balanced
//! transport with uniform weights for each pair of clouds. It prints the seconds and the potentials as JSON.

use std::fs::File;
use std::io::BufReader;
use std::time::Instant;

use anyhow::{Result, bail};
use ferrot::{Device, Matrix, Measure, Precision, Problem, Sinkhorn, Solution};

fn clouds(path: &str) -> Result<Vec<Matrix>> {
    let file = npyz::NpyFile::new(BufReader::new(File::open(path)?))?;
    let &[_, points, dimension] = file.shape() else {
        bail!("{path} must have three axes: (problems, points, dimension)")
    };
    let (points, dimension) = (points as usize, dimension as usize);
    let values: Vec<f64> = file.into_vec()?;
    values
        .chunks(points * dimension)
        .map(|cloud| Ok(Matrix::from_row_major(points, dimension, cloud)?))
        .collect()
}

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [folder, epsilon, tolerance, backend] = args.as_slice() else {
        bail!("usage: peers-batch FOLDER EPSILON TOLERANCE cpu|gpu")
    };
    let (x, y) = (clouds(&format!("{folder}/x.npy"))?, clouds(&format!("{folder}/y.npy"))?);
    let (epsilon, solver) = (epsilon.parse()?, Sinkhorn::default().tolerance(tolerance.parse()?));
    let device = if backend == "gpu" { Device::gpu()? } else { Device::cpu(Precision::F32) };

    let start = Instant::now();
    let problem = |(x, y)| Ok(Problem::new(&Measure::uniform(x)?, &Measure::uniform(y)?).epsilon(epsilon));
    let problems = x.iter().zip(&y).map(problem).collect::<Result<Vec<_>>>()?;
    let solutions = solver.solve_batch(&device, &problems).into_iter().collect::<Result<Vec<_>, _>>()?;
    let seconds = start.elapsed().as_secs_f64();

    let all = |potential: fn(&Solution) -> &[f64]| solutions.iter().map(potential).collect::<Vec<_>>();
    println!(
        "{}",
        serde_json::json!({ "seconds": seconds, "f": all(Solution::potential_a), "g": all(Solution::potential_b) })
    );
    Ok(())
}
