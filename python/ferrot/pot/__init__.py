"""The interface of POT (Python Optimal Transport) on ferrot's solvers: `import ferrot.pot as ot`.

Signatures, defaults, conventions and log keys are those of POT 0.9.7. Results are arrays of the arguments' library
(NumPy, PyTorch or JAX), and PyTorch tensors keep their gradients. `numItermax` and `max_iter` can only raise ferrot's
own limit of 10,000 iterations, except where the outer loop is in Python: in proximal and some unbalanced
Gromov-Wasserstein solves, free-support barycenters and `optim`.

A function or an option that ferrot lacks runs on POT if that is installed, and otherwise raises NotImplementedError.
`install()` redirects packages that import POT themselves, and `calls()` lists which calls ran on which library.
"""

from .._switching import Calls, calls
from . import _missing, batch, bregman, da, gromov, lp, partial, unbalanced, utils
from ._install import install
from ._solve import solve, solve_gromov, solve_sample
from .batch import dist_batch, solve_batch, solve_gromov_batch, solve_sample_batch
from .bregman import barycenter, sinkhorn, sinkhorn2
from .gromov import fused_gromov_wasserstein, fused_gromov_wasserstein2, gromov_wasserstein, gromov_wasserstein2
from .lp import emd, emd2, emd2_1d, emd_1d, wasserstein_1d
from .unbalanced import barycenter_unbalanced, sinkhorn_unbalanced, sinkhorn_unbalanced2
from .utils import dist, unif

__all__ = [
    "Calls",
    "barycenter",
    "barycenter_unbalanced",
    "batch",
    "bregman",
    "calls",
    "da",
    "dist",
    "dist_batch",
    "emd",
    "emd2",
    "emd2_1d",
    "emd_1d",
    "fused_gromov_wasserstein",
    "fused_gromov_wasserstein2",
    "gromov",
    "gromov_wasserstein",
    "gromov_wasserstein2",
    "install",
    "lp",
    "partial",
    "sinkhorn",
    "sinkhorn2",
    "sinkhorn_unbalanced",
    "sinkhorn_unbalanced2",
    "solve",
    "solve_batch",
    "solve_gromov",
    "solve_gromov_batch",
    "solve_sample",
    "solve_sample_batch",
    "unbalanced",
    "unif",
    "utils",
    "wasserstein_1d",
]
__getattr__ = _missing.lookup("")
_missing.register_modules()
# The version of POT whose interface this package has, because programs check `ot.__version__`.
__version__ = "0.9.7"
