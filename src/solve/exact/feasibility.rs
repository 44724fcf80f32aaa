//! Checks, by a maximum flow, whether any plan meets the hard marginal constraints without using a forbidden
//! pair.
//!
//! By the Mendelsohn-Dulmage theorem, such a plan exists if each side can send its minimum marginal without
//! exceeding the other side's maximum marginal. Each of these two maximum flows is solved by the network
//! simplex, as transport at zero cost with a reward of 1 per unit sent.

use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

use super::candidates::{Candidates, Pair, pseudo_random};
use super::simplex::{PivotsEnd, Simplex};
use super::staircase::Staircases;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::model::{Constraint, Geometry, MASS_ROUNDING, Side};

/// The most pairs of finite cost added for each point that could send more mass, in one round of the maximum
/// flow that checks whether a feasible plan exists.
const NEW_PARTNERS: usize = 4;

/// Returns the mass by which the best plan on pairs of finite cost falls short of the hard constraints.
/// `mass` is the total that a partial plan must move, and `None` for any other plan. A shortfall larger than
/// the rounding of the weights ([`MASS_ROUNDING`]) is an [`Error::Infeasible`].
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
                "the pairs of finite cost can carry a mass of {sent:.6}, but {} needs {needed:.6}; allow more \
                 pairs, or use a penalty that can lose mass, such as kl:RHO or tv:RHO",
                if mass.is_some() { "the plan" } else { side.pick("a", "b") }
            )));
        }
        unmatched = unmatched.max(needed - sent);
        if low == high {
            // Both marginals are fixed, so the flow in the other direction has the same value.
            break;
        }
    }
    Ok(unmatched)
}

/// Returns the most mass that `side` can send over pairs of finite cost, stopping early once it reaches
/// `enough`. `limits` are the capacities of the points of `side`, then of the other side. Returns `None` if
/// interrupted.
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
        // The potentials mark a minimum cut: they are 1 at the senders from which more flow could leave, and
        // 0 at the receivers that could accept it. Only pairs between these two sets can increase the flow.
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
            let ((before, after), mut read) =
                (receivers.split_at(pseudo_random(i, round) % receivers.len()), 0);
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
