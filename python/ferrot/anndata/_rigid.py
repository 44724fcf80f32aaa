"""The rigid motion that lays one slice onto another, and the tissue that they then share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.spatial import KDTree

from .._inputs import Array
from .._operators import Indices
from .._plan import LazyPlan

# A motion has at most 6 unknowns in space, so it is fitted on this many spots of each slice.
FITTED_SPOTS = 1_500
# Expression is taken as linear in the coordinates over this many spots.
NEIGHBOURS = 24
MOST_STEPS = 50
# The most fits of the motion. Between two, the features are standardised again on the tissue that both slices cover.
ROUNDS = 3
# Where each slice covers this share of the other's spots, no tissue is left out.
WHOLE_OVERLAP = 0.9

Mask = NDArray[np.bool_]
# Of the fixed slice, and of the moving one.
Features = tuple[Array, Array]


@dataclass(frozen=True)
class Slice:
    places: Array
    features: Array

    def thinned(self) -> "Slice":
        kept = np.random.default_rng(0).permutation(len(self.places))[:FITTED_SPOTS]
        return Slice(self.places[kept], self.features[kept])


@dataclass(frozen=True)
class Fit:
    """Where the moving slice lies.

    Attributes:
        explained: The share of its features' variance that the fixed slice's predict there.
        overlap: The spots of each slice that the other covers, or None if that is about all of them.
    """

    places: Array
    features: Features
    explained: float
    overlap: tuple[Mask, Mask] | None


def fitted(
    fixed: Array, moving: Array, features: Features, features_on: Callable[[tuple[Mask, Mask]], Features]
) -> Fit:
    """Refines a rough placing. `features_on` gives the features as standardised on some spots of each slice."""
    for done in range(ROUNDS):
        moving, explained = registered(Slice(fixed, features[0]), Slice(moving, features[1]))
        inside = covered(fixed, moving), covered(moving, fixed)
        if min(own.mean() for own in inside) >= WHOLE_OVERLAP or min(own.sum() for own in inside) < 2 * NEIGHBOURS:
            return Fit(moving, features, explained, None)
        if done < ROUNDS - 1:
            features = features_on(inside)
    return Fit(moving, features, explained, inside)


def procrustes(plan: LazyPlan, fixed: Array, moving: Array) -> Array:
    """`moving` after the motion that brings it nearest to `fixed`, with each pair weighted by the plan."""
    fixed_centre, moving_centre = np.average(fixed, 0, plan.sum(1)), np.average(moving, 0, plan.sum(0))
    left, _, right = np.linalg.svd((plan @ (moving - moving_centre)).T @ (fixed - fixed_centre))
    laid: Array = (moving - moving_centre) @ left @ right + fixed_centre
    return laid


def covered(places: Array, tissue: Array) -> Mask:
    """Which places lie in the tissue that these spots sample."""
    return _surrounded(places, tissue[_neighbours(KDTree(tissue), places)])


def _neighbours(tree: KDTree, places: Array) -> Indices:
    """A row of the tree's nearest spots for each place."""
    near: Indices = tree.query(places, [*range(1, min(NEIGHBOURS, tree.n) + 1)])[1]
    return near


def _surrounded(places: Array, neighbours: Array) -> Mask:
    """Which places are nearer to their neighbours' centre than the neighbours are, on average."""
    inside: Mask = ((places - neighbours.mean(1)) ** 2).sum(1) <= neighbours.var(1).sum(1)
    return inside


def registered(fixed: Slice, moving: Slice) -> tuple[Array, float]:
    """The places of `moving`, which lies roughly on `fixed`, after the motion that best correlates their features,
    and the share of their variance that is then explained.

    A plan pulls a smaller slice toward the middle of the other, to use more of its mass. These Gauss-Newton steps see
    only the tissue that both cover, and each feature there only up to a gain and an offset, so they have no such pull.
    """
    fixed, sample, places = fixed.thinned(), moving.thinned(), moving.places
    tree, spots, dimension = KDTree(fixed.places), sample.places, places.shape[1]
    turns = np.array(
        [np.outer(u, v) - np.outer(v, u) for i, u in enumerate(np.eye(dimension)) for v in np.eye(dimension)[:i]]
    )
    turns = turns.reshape(-1, dimension, dimension)
    for _ in range(MOST_STEPS):
        near = _neighbours(tree, spots)
        inside = _surrounded(spots, fixed.places[near])
        if min(inside.sum(), len(fixed.places)) < 2 * NEIGHBOURS:
            return moving.places, 0.0
        centre = spots[inside].mean(0)
        expected, slopes = _local_fits(fixed, near[inside], spots[inside])
        expected, observed = expected - expected.mean(0), sample.features[inside] - sample.features[inside].mean(0)
        gains = np.maximum((expected * observed).sum(0), 0) / np.maximum((expected**2).sum(0), np.finfo(float).tiny)
        # How each spot moves under a unit of each unknown: the shifts, then the turns.
        shifts = np.broadcast_to(np.eye(dimension), (len(slopes), dimension, dimension))
        velocities = np.concatenate([shifts, np.einsum("sd,tde->ste", spots[inside] - centre, turns)], axis=1)
        changes = (velocities @ slopes * gains).transpose(0, 2, 1)
        changes = (changes - changes.mean(0)).reshape(observed.size, -1)
        step = np.linalg.lstsq(changes, (observed - gains * expected).ravel(), rcond=1e-6)[0]
        rotation = expm(np.tensordot(step[dimension:], turns, 1))
        spots, places = ((own - centre) @ rotation + centre + step[:dimension] for own in (spots, places))
        if np.abs(step @ velocities).max() < 1e-3 * np.ptp(spots):
            break
    return places, float(((gains * expected) ** 2).sum() / max((observed**2).sum(), np.finfo(float).tiny))


def _local_fits(tissue: Slice, near: Indices, places: Array) -> tuple[Array, Array]:
    """The features at each place and their slopes, by least squares on the spots that are `near` it."""
    centres = tissue.places[near].mean(1, keepdims=True)
    slopes = np.linalg.pinv(tissue.places[near] - centres, rcond=1e-2) @ tissue.features[near]
    return tissue.features[near].mean(1) + ((places[:, None] - centres) @ slopes)[:, 0], slopes
