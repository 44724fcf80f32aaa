//! Checks a GPU as it opens, and picks its tile.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::engine::Engine;
use crate::backend::gpu::{Context, TILES};
use crate::backend::reference::Reference;
use crate::error::{Error, Result};
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::ops::{Accuracy, Pass};

/// A pass is lengthened until it takes this long, or has this many points a side.
const LONG_ENOUGH: Duration = Duration::from_millis(4);
const MAX_POINTS: usize = 1 << 14;
/// Points a side in the first pass. It is prime, so that the last panel and the last strip are partial.
const FIRST_POINTS: usize = 509;
/// Another tile must be this much faster to replace the default, so that noise does not choose.
const CLEAR_GAIN: f64 = 1.15;

pub(super) fn calibrated(context: Context) -> Result<Arc<Context>> {
    let (default, mut context) = (context.tuning.quads, Arc::new(context));
    let mut len = FIRST_POINTS;
    let mut fastest = time(&context, len)?;
    while fastest < LONG_ENOUGH && len < MAX_POINTS {
        len = 2 * len + 1;
        fastest = time(&context, len)?;
    }
    let (mut best, mut fastest) = (default, fastest.div_f64(CLEAR_GAIN));
    for quads in TILES.into_iter().filter(|&quads| quads != default) {
        set_tile(&mut context, quads);
        // A tile that this driver gets wrong is passed over.
        if let Some(time) = time(&context, len).ok().filter(|&time| time < fastest) {
            (best, fastest) = (quads, time);
        }
    }
    set_tile(&mut context, best);
    Ok(context)
}

fn set_tile(context: &mut Arc<Context>, quads: usize) {
    Arc::get_mut(context).expect("a pass keeps no hold on its device").tuning.quads = quads;
}

/// The better of two passes. Some drivers compile a shader without complaint and then compute something else,
/// so a few rows are checked.
fn time(context: &Arc<Context>, len: usize) -> Result<Duration> {
    let cloud = |phase: f64| Matrix::from_fn(len, 3, |i, k| ((3 * i + k) as f64 + phase).sin());
    let geometry = Geometry::Clouds { points: [cloud(0.0), cloud(0.5)], cost: Cost::SqEuclidean };
    let (weights, bias): (Vec<f64>, Vec<f64>) = (0..len).map(|j| (1.0, (j as f64).cos())).unzip();
    let pass = Pass::exact(Side::A, 0.5, &bias);
    let accuracy = Accuracy { epsilon: pass.epsilon, tolerance: 1e-4, may_truncate: false };
    let operators = Engine::Gpu(context.clone()).operators(&geometry, [&weights; 2], accuracy, false)?;

    let (found, reference) = (operators.softmin(pass)?, Reference(geometry));
    if !(0..16).chain([len - 1]).all(|row| (found[row] - reference.softmin_at(pass, row)).abs() < 1e-4) {
        return Err(Error::Gpu(format!("{} gave a wrong answer to a known problem", context.describe())));
    }
    let timed = || {
        let start = Instant::now();
        operators.softmin(pass).map(|_| start.elapsed())
    };
    Ok(timed()?.min(timed()?))
}
