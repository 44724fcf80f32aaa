"""Resolves the names that POT has and `ferrot.pot` does not implement, through each module's `__getattr__`.

Such a name is POT's own object if POT is installed. Otherwise it is a helper from `_stand_ins`, or a placeholder that
raises NotImplementedError when called.
"""

import importlib
import inspect
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NoReturn

from .._switching import original, other_library
from ._dispatch import counted, refuse

# The names in POT 0.9.7 that ferrot does not implement, keyed by submodule, with "" for the top level. A name that ends
# in "." is a whole module for which ferrot has no solver.
NAMES = {
    "": """backend. bsp. coot. datasets. dr. factored. gaussian. gmm. gnn. lowrank. mapping. optim. plot. regpath.
        semidiscrete. sgot. sliced. smooth. solvers. stochastic. weak. binary_search_circle compute_bspot_bijection
        emd_1d_dual_backprop expected_sliced_plan factored_optimal_transport gromov_barycenters linear_circular_ot
        linear_sliced_wasserstein_sphere lowrank_gromov_wasserstein_samples lowrank_sinkhorn
        max_sliced_wasserstein_distance merge_bijections min_sliced_transport_plan semidiscrete_wasserstein2_unif_circle
        sinkhorn_lpl1_mm sliced_unbalanced_ot sliced_wasserstein_distance sliced_wasserstein_sphere
        sliced_wasserstein_sphere_unif solve_bary_sample tic toc toq unbalanced_sliced_ot uot_1d wasserstein_circle
        weak_optimal_transport emd2_lazy""",
    "batch": """bregman_log_projection_batch bregman_projection_batch entropy_batch loss_linear_batch
        loss_linear_samples_batch loss_quadratic_batch loss_quadratic_samples_batch proximal_bregman_log_plan_batch
        tensor_batch""",
    "bregman": """empirical_sinkhorn2_geomloss empirical_sinkhorn_nystroem empirical_sinkhorn_nystroem2 geomloss
        geometricBar geometricMean jcpot_barycenter old_geomloss projC projR screenkhorn unmix""",
    "da": """EMDLaplaceTransport JCPOTTransport LinearGWTransport LinearTransport MappingTransport
        NearestBrenierPotential OT_mapping_linear SinkhornL1l2Transport SinkhornLpl1Transport emd_laplace
        sinkhorn_l1l2_gl sinkhorn_lpl1_mm""",
    "gromov": """BAPG_fused_gromov_wasserstein BAPG_fused_gromov_wasserstein2 BAPG_gromov_wasserstein
        BAPG_gromov_wasserstein2 GW_distance_estimation div_between_product div_to_product
        entropic_fused_gromov_barycenters entropic_gromov_barycenters fgw_barycenters format_partitioned_graph
        format_partitioned_samples fused_gromov_wasserstein_dictionary_learning fused_gromov_wasserstein_linear_unmixing
        fused_unbalanced_across_spaces_cost fused_unbalanced_across_spaces_divergence
        fused_unbalanced_gromov_wasserstein
        fused_unbalanced_gromov_wasserstein2 get_graph_partition get_graph_representants
        get_partition_and_representants_samples gromov_barycenters gromov_wasserstein_dictionary_learning
        gromov_wasserstein_linear_unmixing gwggrad gwloss init_matrix init_matrix_semirelaxed
        lowrank_gromov_wasserstein_samples pointwise_gromov_wasserstein quantized_fused_gromov_wasserstein
        quantized_fused_gromov_wasserstein_partitioned quantized_fused_gromov_wasserstein_samples
        sampled_gromov_wasserstein semirelaxed_fgw_barycenters semirelaxed_gromov_barycenters semirelaxed_init_plan
        solve_gromov_linesearch solve_partial_gromov_linesearch solve_semirelaxed_gromov_linesearch tensor_product
        unbalanced_co_optimal_transport unbalanced_co_optimal_transport2 uot_cost_matrix uot_parameters_and_measures
        update_barycenter_feature update_barycenter_structure""",
    "lp": """cvx. NorthWestMMGluing barycenter binary_search_circle check_number_threads dmmot_monge_1dgrid_loss
        dmmot_monge_1dgrid_optimize emd2_lazy emd_1d_dual emd_1d_dual_backprop emd_1d_sorted
        free_support_barycenter_generic_costs generalized_free_support_barycenter linear_circular_ot
        ot_barycenter_energy semidiscrete_wasserstein2_unif_circle wasserstein_circle""",
    "unbalanced": "lbfgsb_unbalanced lbfgsb_unbalanced2 sliced_unbalanced_ot unbalanced_sliced_ot uot_1d",
    "partial": "",
    "utils": """BaryResult BaseEstimator DataScaler LazyTensor OTResult check_params check_random_state clean_zeros dots
        exp_bures get_coordinate_circle get_lowrank_lazytensor get_parameter_pair kernel label_normalization
        labels_to_masks laplacian list_to_array parmap proj_SDP proj_simplex projection_sparse_simplex
        reduce_lazytensor sparse_ot_dist tic toc toq UndefinedParameter apply_scaler check_number_threads deprecated
        fun_to_numpy is_all_finite split_sample_ratio""",
}
# The POT modules whose most used helpers have replacements in `_stand_ins`, for when POT is not installed.
STAND_INS = ("backend", "gromov", "optim", "utils")


class _Absent(type):
    """The metaclass of the placeholder for a POT name when POT is not installed. Calling a placeholder raises.

    A placeholder is a class so that a program can still subclass it and pass it to `isinstance`.
    """

    def __call__(cls, *arguments: Any, **keywords: Any) -> NoReturn:
        refuse(cls.__name__)


def _find(module: str, name: str) -> Any:
    """Returns the object for `ot.<module>.<name>`: POT's own, a stand-in or a placeholder.

    A stand-in is ferrot's small version of a helper, and a placeholder raises when called. Both are for when POT is not
    installed. Raises AttributeError for a private name, and for one that POT is known not to have.
    """
    path = f"{module}.{name}".lstrip(".")
    if name.startswith("_"):
        raise AttributeError(f"ferrot.pot has no attribute {path}")
    if f"{name}." in NAMES.get(module, "").split():
        return sys.modules[f"{__package__}.{path}"]
    if other_library("ot") is not None:
        if (found := original(f"ot.{path}")) is None:
            raise AttributeError(f"neither ferrot.pot nor the installed POT has {path}")
        return counted(found) if inspect.isfunction(found) else found
    if (
        module in STAND_INS
        and name in (stand_ins := importlib.import_module(f"._stand_ins.{module}", __package__)).__all__
    ):
        return getattr(stand_ins, name)
    if module in NAMES and name not in NAMES[module].split():
        raise AttributeError(f"neither ferrot.pot nor POT 0.9.7 has {path}")
    return _Absent(f"ot.{path}", (), {})


def lookup(module: str) -> Callable[[str], Any]:
    """Returns a module-level `__getattr__` that resolves the POT names that ferrot does not implement.

    `module` is a submodule, such as "lp", or "" for the package itself.
    """
    return partial(_find, module)


def register_modules() -> None:
    """Adds an empty module to `sys.modules` for each POT module that ferrot lacks, so that importing it succeeds."""
    for parent, names in NAMES.items():
        for name in (f"{parent}.{entry}".strip(".") for entry in names.split() if entry.endswith(".")):
            module = sys.modules[f"{__package__}.{name}"] = ModuleType(f"{__package__}.{name}")
            vars(module)["__getattr__"] = lookup(name)
