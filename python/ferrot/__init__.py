"""Unbalanced optimal transport on any GPU, or on SIMD CPUs. Functions and arguments are named as in POT.

    >>> import ferrot
    >>> result = ferrot.solve_sample([[0.0], [1.0]], [[0.1], [1.1], [9.0]], reg=1e-3, unbalanced=0.1)
    >>> result.status, bool(result.marginal_b[2] < 1e-12)
    ('converged', True)

Every function that runs a solver takes these options by keyword:

    tol        the residual at which to stop (default 1e-3); for transport this is the relative error of the
               marginals, and the value is also certified to a relative error of ten times `tol`
    max_iter   the iteration limit (default 10,000, or 2,000 outer iterations for Gromov-Wasserstein)
    method     the variant of Sinkhorn's algorithm: "auto" (accelerated), "plain" or "translation-invariant"
    backend    "auto" (a hardware GPU, or else the CPU), "gpu", "cpu" or "reference" (slow, simple code for checks)
    precision  None starts in f32 and switches to f64 if rounding stalls the solve; "f32" never switches; "f64"
               runs on the CPU
    memory_budget
               the limit in bytes on cached kernel entries (default 2**30); the rest are recomputed on each pass
    verbose    True shows a progress bar on standard error
    callback   a function that is called with each `Progress`; if it returns a true value, the solve stops with the
               status "cancelled"

POT's `n_threads`, `grad`, `symmetric` and `batch_size` are accepted and ignored.

Every result has `work`, which counts the computation done, and `explain()`, which says what ran and where the time
went.

`ferrot.pot` and `ferrot.geomloss` are drop-in replacements for POT and GeomLoss. `ferrot.torch` has differentiable
functions for PyTorch, and `ferrot.anndata` works on single-cell data.

Bad input raises ValueError, and a solve that does not converge warns with ConvergenceWarning. An option that has no
effect warns too, and so does a plan that has lost nearly all its mass.
"""

from importlib.metadata import version

from ._archive import load
from ._barycenter import barycenter
from ._dataset import Dataset
from ._flow import Flow
from ._gromov import gromov_loss, gromov_lower_bound, mesh_distances, solve_gromov, solve_gromov_sample
from ._losses import cone_distance, mmd, sinkhorn_divergence
from ._plan import LazyPlan
from ._progress import Progress
from ._read import read
from ._results import BarycenterResult, BatchResult, ConvergenceWarning, LossResult, OTResult, Particles
from ._solver import adapters
from ._transport import solve, solve_batch, solve_sample, solve_sample_batch
from ._work import PhaseSeconds, Work

__version__ = version("ferrot")
__all__ = [
    "BarycenterResult",
    "BatchResult",
    "ConvergenceWarning",
    "Dataset",
    "Flow",
    "LazyPlan",
    "LossResult",
    "OTResult",
    "Particles",
    "PhaseSeconds",
    "Progress",
    "Work",
    "adapters",
    "barycenter",
    "cone_distance",
    "gromov_loss",
    "gromov_lower_bound",
    "load",
    "mesh_distances",
    "mmd",
    "read",
    "sinkhorn_divergence",
    "solve",
    "solve_batch",
    "solve_gromov",
    "solve_gromov_sample",
    "solve_sample",
    "solve_sample_batch",
]
