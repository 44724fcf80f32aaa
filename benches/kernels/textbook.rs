//! Sets up the textbook shaders: naive GPU baselines for ferrot's softmin and matrix product.

use std::f64::consts::{LN_2, LOG2_E};

use ferrot::{Matrix, wgpu};

use crate::runner::{Gpu, Runner};

/// Uploads two 3-D clouds with uniform weights. Returns a function that computes, with one thread per row,
/// the softmin of a zero potential at each point of `x`, in cost units.
pub fn softmin(gpu: &Gpu, x: &Matrix, y: &Matrix, epsilon: f64) -> impl Fn() -> Vec<f32> {
    let inputs = [x, y].map(|cloud| {
        let (scale, log_weight) = ((LOG2_E / epsilon).sqrt(), -(cloud.nrows() as f64).log2());
        let points =
            cloud.as_slice().chunks(3).flat_map(|p| [p[0] * scale, p[1] * scale, p[2] * scale, log_weight]);
        points.map(|number| number as f32).collect()
    });
    let rows = x.nrows();
    let runner =
        Runner::new(gpu, wgpu::include_wgsl!("textbook.wgsl"), inputs, rows, [rows.div_ceil(64) as u32, 1]);
    move || runner.run(rows).iter().map(|log_sum| -(epsilon * LN_2) as f32 * log_sum).collect()
}

/// Uploads two square matrices. Returns a runner that computes `left * rightᵀ`, with one thread per entry.
pub fn product<'a>(gpu: &'a Gpu, left: &Matrix, right: &Matrix) -> Runner<'a> {
    let side = left.nrows();
    let transposed = (0..side * side).map(|at| right[(at % side, at / side)] as f32);
    let inputs = [left.as_slice().iter().map(|&entry| entry as f32).collect(), transposed.collect()];
    Runner::new(
        gpu,
        wgpu::include_wgsl!("textbook_product.wgsl"),
        inputs,
        side * side,
        [side as u32 / 64, side as u32],
    )
}
