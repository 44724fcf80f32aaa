//! Whether forbidden pairs leave any plan that meets the hard constraints.
//!
//! By the theorem of Mendelsohn and Dulmage, one exists if each side's least marginal can be sent within the other's
//! greatest. That is a maximum flow: transport at no cost, which gains 1 for each unit that it sends.

use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

use super::candidates::{Candidates, Pair, scatter};
use super::simplex::{PivotsEnd, Simplex};
use super::staircase::Staircases;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::model::{Constraint, Geometry, MASS_ROUNDING, Side};

/// The allowed pairs that a round adds to a point that could send more.
const NEW_PARTNERS: usize = 4;

/// The mass that every plan leaves short of the constraints, if that is only a rounding of the weights. `mass` is what
/// a partial plan must move.
pub(crate) fn unmatched_mass(
    device: &Device,
    geometry: &Geometry,
    sides: &[Constraint; 2],
    mass: Option<f64>,
) -> Result<f64> {
    let mut unmatched = 0.0f64;
    for side in Side::BOTH {
        let (own, other) = (&sides[side], &sides[side.other()]);
        let ((low, _), (_, high)) = (own.penalty.at(0).ratio_bounds(), other.penalty.at(0).ratio_bounds());
        let (share, needed) = match mass {
            Some(mass) if side == Side::A => (1.0, mass),
            None if low > 0.0 && high.is_finite() => (low, low * own.mass()),
            _ => continue,
        };
        let limits =
            [(own, share), (other, high)].map(|(of, ratio)| of.weights.iter().map(|w| ratio * w).collect());
        let Some(sent) = maximum_flow(device, geometry, side, &limits, needed) else { break };
        if sent < needed * (1.0 - MASS_ROUNDING) {
            return Err(Error::Infeasible(format!(
                "the pairs of finite cost can carry a mass of {sent:.6}, but {} needs {needed:.6}; allow more pairs, or \
                 use a penalty that can lose mass, such as kl:RHO or tv:RHO",
                if mass.is_some() { "the plan" } else { side.pick("a", "b") }
            )));
        }
        unmatched = unmatched.max(needed - sent);
        if low == high {
            // Both sides are balanced, so the other flow is the same.
            break;
        }
    }
    Ok(unmatched)
}

/// The most that `side` can send, or at least `enough`, where `limits` bound its marginal and then the other's. It is
/// `None` after an interrupt.
fn maximum_flow(
    device: &Device,
    geometry: &Geometry,
    side: Side,
    limits: &[Vec<f64>; 2],
    enough: f64,
) -> Option<f64> {
    let lens = limits.each_ref().map(Vec::len);
    let (mut simplex, mut candidates, mut stairs) =
        (Simplex::new(lens), Candidates::new(lens), Staircases::default());
    for (limits, gain) in limits.iter().zip([1.0, 0.0]) {
        limits.iter().for_each(|&limit| stairs.push(0.0, [(gain, limit)]));
    }
    simplex.set_staircases(stairs);
    for round in 0.. {
        let sent: f64 = simplex.flows().map(|flow| flow.3).sum();
        // The potentials mark a cut: 1 on the senders that could send more, and 0 on the receivers that could take it.
        let (senders, receivers) = simplex.potentials().split_at(lens[0]);
        let marked = |potentials: &[f64], limits: &[f64], mark: f64| -> Vec<usize> {
            (0..limits.len()).filter(|&i| limits[i] > 0.0 && potentials[i] == mark).collect()
        };
        let (senders, receivers) = (marked(senders, &limits[0], 1.0), marked(receivers, &limits[1], 0.0));
        if receivers.is_empty() || sent >= enough * (1.0 - f64::EPSILON * lens[0] as f64) {
            return Some(sent);
        }
        let costs_read = AtomicUsize::new(0);
        let across = |&i: &usize| {
            let ((before, after), mut read) = (receivers.split_at(scatter(i, round) % receivers.len()), 0);
            let tried = after.iter().chain(before).inspect(|_| read += 1);
            let allowed = tried.filter(|&&j| geometry.cost(side, i, j).is_finite()).take(NEW_PARTNERS);
            let pairs: Vec<Pair> = allowed.map(|j| (i as u32, (lens[0] + j) as u32, 0.0)).collect();
            costs_read.fetch_add(read, Ordering::Relaxed);
            pairs
        };
        let more: Vec<Pair> = senders.par_iter().flat_map_iter(across).collect();
        let what = "round of a maximum flow, to check that the forbidden pairs leave a plan";
        device.meter().record_costs(geometry, what, costs_read.into_inner());
        if more.is_empty() {
            return Some(sent);
        }
        candidates.revise(|_| true, more);
        if simplex.optimise(&candidates, || device.is_interrupted()) != PivotsEnd::Optimal {
            break;
        }
    }
    None
}
