"""Rigid registration of one tissue slice (the moving one) onto another (the fixed one), and the overlap of the two.

Orthogonal Procrustes on a transport plan gives a first alignment. Gauss-Newton steps then refine it, by minimising

    sum over overlapping spots s of |moving features(s) - gain * fixed features(R s + t) - offset|^2

over the rotation R and the translation t, with a gain and an offset for each feature.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.spatial import KDTree

from .._inputs import Array
from .._operators import Indices
from .._plan import LazyPlan

# The rigid motion between two tissue slices is fitted on at most this many random spots of each slice, since it has
# only 6 unknowns even in 3-D.
FITTED_SPOTS = 1_500
# When tissue slices are registered, the number of nearest spots over which expression is fitted as a linear function of
# position. The same neighbours decide whether a position lies inside the tissue.
NEIGHBOURS = 24
# The most Gauss-Newton steps in one fit of the rigid motion between two tissue slices.
MAX_STEPS = 50
# The most times that the rigid motion between two tissue slices is fitted. Between fits, the expression features are
# standardised again on the slices' overlap.
MAX_ROUNDS = 3
# If each of two registered tissue slices covers at least this fraction of the other's spots, they count as overlapping
# wholly, and no spot is left out of their coupling.
WHOLE_OVERLAP = 0.9

Mask = NDArray[np.bool_]
# The feature matrices (spots x features) of the fixed slice and of the moving slice.
Features = tuple[Array, Array]


@dataclass(frozen=True)
class Slice:
    """The spots of a tissue slice: their `positions` (spots x dimensions) and `features` (spots x features)."""

    positions: Array
    features: Array

    def subsampled(self) -> "Slice":
        """Returns a random subset of at most `FITTED_SPOTS` spots, which is the same on every call."""
        kept = np.random.default_rng(0).permutation(len(self.positions))[:FITTED_SPOTS]
        return Slice(self.positions[kept], self.features[kept])


@dataclass(frozen=True)
class RigidFit:
    """The result of rigidly registering one tissue slice (the moving one) onto another (the fixed one).

    Attributes:
        positions: The moving slice's spots after the rigid motion.
        features: Both slices' features, as standardised for the last fit.
        explained: The fraction of the variance of the moving slice's features that the fixed slice predicts at those
            positions.
        overlap: Masks of the fixed and of the moving slice's spots that lie within the other slice. It is None if
            nearly all of them do, or too few to fit on.
    """

    positions: Array
    features: Features
    explained: float
    overlap: tuple[Mask, Mask] | None


def fit_motion(
    fixed: Array, moving: Array, features: Features, features_on: Callable[[tuple[Mask, Mask]], Features]
) -> RigidFit:
    """Rigidly refines a tissue slice's roughly aligned spots `moving` against `fixed`, and finds the slices' overlap.

    Returns the spots' new positions, the quality of the fit and that overlap.
    `features_on` takes a mask of each slice's spots, and returns the features standardised on those spots.
    """
    for done in range(MAX_ROUNDS):
        moving, explained = register(Slice(fixed, features[0]), Slice(moving, features[1]))
        inside = covered(fixed, moving), covered(moving, fixed)
        if min(mask.mean() for mask in inside) >= WHOLE_OVERLAP or min(mask.sum() for mask in inside) < 2 * NEIGHBOURS:
            return RigidFit(moving, features, explained, None)
        if done < MAX_ROUNDS - 1:
            features = features_on(inside)
    return RigidFit(moving, features, explained, inside)


def procrustes(plan: LazyPlan, fixed: Array, moving: Array) -> Array:
    """Returns `moving` after the rigid motion that minimises its squared distances to `fixed` (Procrustes).

    The motion may include a reflection. Each pair of spots is weighted by `plan`, whose rows are the spots of `fixed`.
    """
    fixed_centre, moving_centre = np.average(fixed, 0, plan.sum(1)), np.average(moving, 0, plan.sum(0))
    left, _, right = np.linalg.svd((plan @ (moving - moving_centre)).T @ (fixed - fixed_centre))
    aligned: Array = (moving - moving_centre) @ left @ right + fixed_centre
    return aligned


def covered(positions: Array, tissue: Array) -> Mask:
    """Returns a mask of the `positions` that lie inside the region sampled by the spots `tissue`."""
    return _surrounded(positions, tissue[_neighbours(KDTree(tissue), positions)])


def _neighbours(tree: KDTree, positions: Array) -> Indices:
    """Returns the indices of the `NEIGHBOURS` nearest spots in `tree`, with a row for each of `positions`."""
    near: Indices = tree.query(positions, [*range(1, min(NEIGHBOURS, tree.n) + 1)])[1]
    return near


def _surrounded(positions: Array, neighbours: Array) -> Mask:
    """Returns a mask of the `positions` that lie among their `neighbours` (positions x neighbours x dimensions).

    A position does if its squared distance to its neighbours' centroid is at most their own mean squared distance to
    it.
    """
    inside: Mask = ((positions - neighbours.mean(1)) ** 2).sum(1) <= neighbours.var(1).sum(1)
    return inside


def register(fixed: Slice, moving: Slice) -> tuple[Array, float]:
    """Refines a rough alignment by the rigid motion that best correlates the features of `moving` and `fixed`.

    Returns the moved positions, and the fraction of the moving features' variance that the fixed slice then explains.
    If the slices barely overlap, it returns the positions unchanged and 0.

    A transport plan pulls a smaller slice towards the middle of the other, to use more of its mass. These Gauss-Newton
    steps have no such bias, because they use only the overlap, and each feature only up to a gain and an offset.
    """
    fixed, sample, positions = fixed.subsampled(), moving.subsampled(), moving.positions
    tree, spots, dimension = KDTree(fixed.positions), sample.positions, positions.shape[1]
    # A basis of the skew-symmetric matrices, which generate the rotations: one in 2-D, and three in 3-D.
    generators = np.array(
        [np.outer(u, v) - np.outer(v, u) for i, u in enumerate(np.eye(dimension)) for v in np.eye(dimension)[:i]]
    )
    generators = generators.reshape(-1, dimension, dimension)
    for _ in range(MAX_STEPS):
        near = _neighbours(tree, spots)
        inside = _surrounded(spots, fixed.positions[near])
        if min(inside.sum(), len(fixed.positions)) < 2 * NEIGHBOURS:
            return moving.positions, 0.0
        centre = spots[inside].mean(0)
        expected, slopes = _local_fits(fixed, near[inside], spots[inside])
        expected, observed = expected - expected.mean(0), sample.features[inside] - sample.features[inside].mean(0)
        gains = np.maximum((expected * observed).sum(0), 0) / np.maximum((expected**2).sum(0), np.finfo(float).tiny)
        # `velocities` is the derivative of each spot's position in each parameter of the rigid motion: the
        # translations, then the rotations.
        shifts = np.broadcast_to(np.eye(dimension), (len(slopes), dimension, dimension))
        velocities = np.concatenate([shifts, np.einsum("sd,tde->ste", spots[inside] - centre, generators)], axis=1)
        changes = (velocities @ slopes * gains).transpose(0, 2, 1)
        changes = (changes - changes.mean(0)).reshape(observed.size, -1)
        step = np.linalg.lstsq(changes, (observed - gains * expected).ravel(), rcond=1e-6)[0]
        rotation = expm(np.tensordot(step[dimension:], generators, 1))
        spots, positions = ((points - centre) @ rotation + centre + step[:dimension] for points in (spots, positions))
        if np.abs(step @ velocities).max() < 1e-3 * np.ptp(spots):
            break
    return positions, float(((gains * expected) ** 2).sum() / max((observed**2).sum(), np.finfo(float).tiny))


def _local_fits(tissue: Slice, near: Indices, positions: Array) -> tuple[Array, Array]:
    """Returns the features of `tissue` interpolated at `positions`, and their spatial gradients there.

    Each comes from a linear least-squares fit on the spots whose indices are that position's row of `near`.
    """
    centres = tissue.positions[near].mean(1, keepdims=True)
    slopes = np.linalg.pinv(tissue.positions[near] - centres, rcond=1e-2) @ tissue.features[near]
    return tissue.features[near].mean(1) + ((positions[:, None] - centres) @ slopes)[:, 0], slopes
