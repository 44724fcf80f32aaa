"""POT's interface over ferrot's solvers: `import ferrot.pot as ot`.

It has the signatures, defaults, conventions and log keys of POT 0.9.7. Arrays come back as NumPy's, PyTorch's or JAX's,
as they came, and tensors keep their gradients. What it lacks runs on POT if that is installed, and otherwise raises
NotImplementedError. `install()` switches a package that imports POT itself, and `calls()` tells what ran where.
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
# That of the POT whose interface this is, as programs test it.
__version__ = "0.9.7"
