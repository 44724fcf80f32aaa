"""Domain adaptation, in place of `ot.da`: estimators that map points and labels from a source to a target domain.

A source point x_i maps to its barycentric projection sum_j P_ij y_j / sum_j P_ij under the plan P.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs import is_tensor
from . import _missing
from ._arrays import Library, array_module, host
from ._conventions import choice
from .bregman import sinkhorn
from .lp import emd
from .unbalanced import sinkhorn_unbalanced
from .utils import cost_normalization, dist, unif

__all__ = [
    "BaseTransport",
    "EMDTransport",
    "SinkhornTransport",
    "UnbalancedSinkhornTransport",
    "distribution_estimation_uniform",
]
__getattr__ = _missing.lookup("da")

MISSING_LABEL = -1


def distribution_estimation_uniform(X: Any) -> Any:
    """Returns the weight 1 / n for each of the n rows of `X`, in the array library and float type of `X`."""
    return unif(len(X), X)


def _labels(values: Any) -> Any:
    return np.asarray(values.cpu() if is_tensor(values) else values)


def _row_means(coupling: Any, features: Any) -> Any:
    """Returns the mean of `features` weighted by each row of `coupling`, or 0 for a row with no mass."""
    library = Library(coupling, features)
    coupling, features = library.to_working(coupling), library.to_working(features)
    sums = coupling.sum(1)[:, None]
    return library.out(coupling @ features / array_module(sums).where(sums > 0, sums, 1.0))


class BaseTransport(ABC):
    """The base class of the domain adaptation estimators, in scikit-learn's style, that map between two samples.

    After `fit`, `coupling_` is the transport plan, `cost_` is its cost matrix, and `log_` is the solver's log.
    """

    metric: Any
    norm: str | None
    limit_max: float
    out_of_sample_map: str
    distribution_estimation: Callable[[Any], Any]

    @abstractmethod
    def _solve(self) -> tuple[Any, dict[str, Any]]:
        """Solves transport from the weights `mu_s` to `mu_t` under `cost_`, and returns (plan, log dictionary)."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Returns the estimator's constructor parameters by name. `deep` has no effect."""
        return {name: getattr(self, name) for name in sorted(inspect.signature(type(self)).parameters)}

    def set_params(self, **params: Any) -> "BaseTransport":
        """Sets constructor parameters by name, and returns the estimator. An unknown name raises ValueError."""
        if unknown := sorted(params.keys() - self.get_params().keys()):
            raise ValueError(f"{type(self).__name__} has no parameters {unknown}; get_params() lists those it has")
        vars(self).update(params)
        return self

    def fit(self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None) -> "BaseTransport":
        """Solves for the plan from the source points `Xs` to the target points `Xt`, and returns the estimator.

        If the labels `ys` and `yt` are both given, a pair whose labels differ costs `limit_max` times the largest cost.
        The label -1 marks an unlabelled point.
        """
        if Xs is None or Xt is None:
            raise ValueError("fit: needs Xs and Xt; call fit(Xs=..., Xt=...), since the second argument is ys")
        self.cost_, self.norm_cost_ = cost_normalization(dist(Xs, Xt, self.metric), self.norm, True)
        if ys is not None and yt is not None:
            rows, columns = _labels(ys)[:, None], _labels(yt)
            differ = (rows != columns) & (rows != MISSING_LABEL) & (columns != MISSING_LABEL)
            # If `limit_max` is infinite, a pair with different labels costs the largest finite float, so that the
            # problem stays feasible when some mass has to change class.
            costs = host(self.cost_, keep_f32=True)
            limit = (
                float(np.finfo(costs.dtype).max) if self.limit_max == np.inf else self.limit_max * float(costs.max())
            )
            self.cost_ = array_module(self.cost_).where(Library(self.cost_).out(differ) > 0, limit, self.cost_)
        self.xs_, self.xt_ = Xs, Xt
        self.mu_s, self.mu_t = self.distribution_estimation(Xs), self.distribution_estimation(Xt)
        self.coupling_, self.log_ = self._solve()
        return self

    def fit_transform(self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None) -> Any:
        """Fits the plan from `Xs` to `Xt`, and returns the source points `Xs` mapped into the target domain."""
        return self.fit(Xs, ys, Xt, yt).transform(Xs)

    def transform(self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, batch_size: int = 128) -> Any:
        """Returns the source points `Xs` mapped into the target domain.

        A fitted point maps to the plan-weighted mean of the target points. A new point is displaced as its nearest
        fitted point is. With `out_of_sample_map="continuous"`, which only `SinkhornTransport` supports, every point
        follows the entropic map instead.
        """
        return self._mapped(Xs, False, batch_size)

    def inverse_transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, batch_size: int = 128
    ) -> Any:
        """Returns the target points `Xt` mapped into the source domain.

        A fitted point maps to the plan-weighted mean of the source points. A new point is displaced as its nearest
        fitted point is. With `out_of_sample_map="continuous"`, which only `SinkhornTransport` supports, every point
        follows the entropic map instead.
        """
        return self._mapped(Xt, True, batch_size)

    def transform_labels(self, ys: Any = None) -> Any:
        """Returns, for each target point, the fraction of its mass that comes from each source class in `ys`.

        There is a column for each class, in sorted order.
        """
        return self._class_fractions(self.coupling_.T, ys)

    def inverse_transform_labels(self, yt: Any = None) -> Any:
        """Returns, for each source point, the fraction of its mass that goes to each target class in `yt`.

        There is a column for each class, in sorted order.
        """
        return self._class_fractions(self.coupling_, yt)

    def _class_fractions(self, coupling: Any, labels: Any) -> Any:
        classes, codes = np.unique(_labels(labels), return_inverse=True)
        return _row_means(coupling, codes[:, None] == np.arange(len(classes)))

    def _mapped(self, points: Any, inverse: bool, batch_size: int) -> Any:
        """Maps source `points` to the target domain, or the reverse if `inverse`, `batch_size` points at a time."""
        if points is None:
            raise ValueError(f"{'Xt' if inverse else 'Xs'}: give the points to map, by keyword")
        fitted, other = (self.xt_, self.xs_) if inverse else (self.xs_, self.xt_)
        library = Library(points, self.coupling_)
        images = _row_means(self.coupling_.T if inverse else self.coupling_, other)
        is_continuous = choice("out_of_sample_map", self.out_of_sample_map, ("ferradans", "continuous")) == "continuous"
        if not is_continuous and np.array_equal(host(points), host(fitted)):
            return library.out(images)
        points, fitted, other, images = map(library.to_working, (points, fitted, other, images))
        parts = []
        for start in range(0, len(points), batch_size):
            batch = points[start : start + batch_size]
            if is_continuous:
                parts.append(_row_means(self._new_rows(batch, other, inverse), other))
            else:
                nearest = dist(host(batch), host(fitted)).argmin(1)
                parts.append(images[nearest] + batch - fitted[nearest])
        return library.out(array_module(points).concatenate(parts))

    def _new_rows(self, points: Any, other: Any, inverse: bool) -> Any:
        """Returns the rows, each up to a factor, that the plan would have from new `points` to the points `other`.

        `inverse` means that the new points are in the target domain. This base version raises, because only a balanced
        entropic plan is extended to new points.
        """
        raise ValueError('out_of_sample_map: only SinkhornTransport supports "continuous"; use "ferradans"')


class EMDTransport(BaseTransport):
    """An estimator that maps between a source and a target domain by the exact optimal transport plan.

    `max_iter` has no effect, because the solve always runs to the optimum.
    """

    def __init__(
        self,
        metric: str = "sqeuclidean",
        norm: str | None = None,
        log: bool = False,
        distribution_estimation: Callable[[Any], Any] = distribution_estimation_uniform,
        out_of_sample_map: str = "ferradans",
        limit_max: float = 10,
        max_iter: int = 100000,
    ) -> None:
        self.metric, self.norm, self.log = metric, norm, log
        self.distribution_estimation, self.out_of_sample_map, self.limit_max = (
            distribution_estimation,
            out_of_sample_map,
            limit_max,
        )
        self.max_iter = max_iter

    def _solve(self) -> tuple[Any, dict[str, Any]]:
        plan, log = emd(self.mu_s, self.mu_t, self.cost_, log=True)
        return plan, log if self.log else {}


class SinkhornTransport(BaseTransport):
    """An estimator that maps between a source and a target domain by the entropic plan of strength `reg_e`."""

    def __init__(
        self,
        reg_e: float = 1.0,
        method: str = "sinkhorn_log",
        max_iter: int = 1000,
        tol: float = 1e-08,
        verbose: bool = False,
        log: bool = False,
        metric: str = "sqeuclidean",
        norm: str | None = None,
        distribution_estimation: Callable[[Any], Any] = distribution_estimation_uniform,
        out_of_sample_map: str = "continuous",
        limit_max: float = np.inf,
    ) -> None:
        self.reg_e, self.method, self.max_iter = reg_e, method, max_iter
        self.tol, self.verbose, self.log = tol, verbose, log
        self.metric, self.norm, self.distribution_estimation = metric, norm, distribution_estimation
        self.out_of_sample_map, self.limit_max = out_of_sample_map, limit_max

    def _solve(self) -> tuple[Any, dict[str, Any]]:
        is_continuous = self.out_of_sample_map == "continuous"
        method = "sinkhorn_log" if is_continuous else self.method
        plan, log = sinkhorn(
            self.mu_s, self.mu_t, self.cost_, self.reg_e, method, self.max_iter, self.tol, self.verbose, True
        )
        return plan, log if self.log or is_continuous else {}

    def _new_rows(self, points: Any, other: Any, inverse: bool) -> Any:
        """Returns the entropic plan's rows for new `points`, each up to a factor, from the other side's scaling."""
        library, scale = Library(points), None if self.norm_cost_ is None else float(host(self.norm_cost_))
        costs = cost_normalization(dist(points, other, self.metric), self.norm, value=scale)
        scores = library.to_working(self.log_["log_u" if inverse else "log_v"]) - costs / self.reg_e
        return array_module(scores).exp(scores - library.to_working(host(scores).max(1, keepdims=True)))


class UnbalancedSinkhornTransport(BaseTransport):
    """An estimator that maps between a source and a target domain by an unbalanced entropic plan.

    `reg_e` is the strength of the entropy, and `reg_m` that of the KL penalties on the marginals.
    """

    def __init__(
        self,
        reg_e: float = 1.0,
        reg_m: float = 0.1,
        method: str = "sinkhorn",
        max_iter: int = 10,
        tol: float = 1e-09,
        verbose: bool = False,
        log: bool = False,
        metric: str = "sqeuclidean",
        norm: str | None = None,
        distribution_estimation: Callable[[Any], Any] = distribution_estimation_uniform,
        out_of_sample_map: str = "ferradans",
        limit_max: float = 10,
    ) -> None:
        self.reg_e, self.reg_m, self.method = reg_e, reg_m, method
        self.max_iter, self.tol, self.verbose = max_iter, tol, verbose
        self.log, self.metric, self.norm = log, metric, norm
        self.distribution_estimation, self.out_of_sample_map, self.limit_max = (
            distribution_estimation,
            out_of_sample_map,
            limit_max,
        )

    def _solve(self) -> tuple[Any, dict[str, Any]]:
        settings: dict[str, Any] = {
            "numItermax": self.max_iter,
            "stopThr": self.tol,
            "verbose": self.verbose,
            "log": True,
        }
        plan, log = sinkhorn_unbalanced(
            self.mu_s, self.mu_t, self.cost_, self.reg_e, self.reg_m, self.method, **settings
        )
        return plan, log if self.log else {}
