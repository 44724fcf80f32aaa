"""Unbalanced optimal transport on any GPU, or on SIMD CPUs, under POT's names.

    >>> import ferrot
    >>> result = ferrot.solve_sample([[0.0], [1.0]], [[0.1], [1.1], [9.0]], reg=1e-3, unbalanced=0.1)
    >>> result.status, bool(result.marginal_b[2] < 1e-12)
    ('converged', True)

Every function takes these options by keyword:

    tol        the residual to reach: the marginals' relative error, 1e-3 by default; the value is certified to
               ten times that
    max_iter   the most iterations
    method     "auto", "plain" or "translation-invariant", for Sinkhorn's solves
    backend    "auto" (a hardware GPU, or else the CPU), "gpu", "cpu" or "reference"
    precision  None for f32 and then f64 where that stops, "f32" alone, or "f64" on the CPU
    memory_budget
               the most bytes to spend on storing kernels (2**30); what does not fit is computed on each pass
    verbose    True shows a progress bar on standard error
    callback   a function that gets each `Progress`; a true answer stops the solve, with the status "cancelled"

Every result has `work`, which counts what it cost, and `explain()`, which says what ran and where the time went.

`ferrot.pot`, `ferrot.geomloss`, `ferrot.torch` and `ferrot.anndata` serve those libraries' users.

Bad input raises ValueError, and a solve that does not converge warns with ConvergenceWarning. An option that
has no effect warns too, and so does a plan that has lost nearly all its mass.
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
