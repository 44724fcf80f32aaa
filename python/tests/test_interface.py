"""Tests the package's documented names and parameters, on problems small enough to check with a formula."""

import importlib.resources
import os
import pickle
from pathlib import Path

import ferrot
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special

STORED = Path(__file__).parents[2] / "tests" / "released" / "stored"

# Solver options tight enough that results of order 1 are accurate to `SOLVED_ERROR`.
TIGHT = {"backend": "cpu", "precision": "f64", "tol": 1e-8}
# The absolute error allowed in the result of a solve with the options `TIGHT`.
SOLVED_ERROR = 1e-6

X = np.array([[0.1, 0.2], [0.5, 0.3], [0.9, 0.8]])
Y = np.array([[0.2, 0.1], [0.7, 0.9]])
A, B = np.array([0.2, 0.5, 0.3]), np.array([0.6, 0.4])
UNIFORM = np.full(3, 1 / 3), np.full(2, 1 / 2)
IMAGES = np.array([[0.3, 0.1, 0.1], [0.2, 0.2, 0.1]]), np.array([[0.1, 0.1, 0.3], [0.2, 0.1, 0.2]])
CELLS = np.array([[row, column] for row in (0, 0.5) for column in (0, 0.5, 1)])


def squares(x, y):
    return ((x[:, None] - y) ** 2).sum(2)


def lengths(x, y):
    return np.sqrt(squares(x, y))


M = squares(X, Y)


def close(found, expected, tolerance=SOLVED_ERROR):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def kl(masses, reference):
    return scipy.special.kl_div(masses, reference).sum()


def textbook(costs, a, b, reg, rho=(np.inf, np.inf)):
    """Returns the reference value and plan, by plain Sinkhorn.

    `rho` is each side's KL strength, infinite if balanced.
    """
    f, g = np.zeros(len(a)), np.zeros(len(b))
    for _ in range(2000):
        f = -reg / (1 + reg / rho[0]) * np.log(np.exp((g - costs) / reg) @ b)
        g = -reg / (1 + reg / rho[1]) * np.log(np.exp((f - costs.T) / reg) @ a)
    plan = np.outer(a, b) * np.exp((f[:, None] + g - costs) / reg)
    value = (plan * costs).sum() + reg * kl(plan, np.outer(a, b))
    for strength, marginal, weights in zip(rho, (plan.sum(1), plan.sum(0)), (a, b), strict=True):
        value += np.sum(strength * scipy.special.kl_div(marginal, weights)) if np.isfinite(strength).all() else 0
    return value, plan


def check_ending(result, tol):
    assert result.status == "converged" and 0 <= result.residual <= tol
    assert isinstance(result.n_iter, int) and result.backend in ("cpu", "gpu", "reference")
    assert type(result).__name__ in repr(result)


def check_whole(result, shape, tol=1e-3):
    """Checks that an `OTResult` has every documented attribute, and that its marginals and mass agree with its plan."""
    assert isinstance(result, ferrot.OTResult)
    check_ending(result, tol)
    assert all(isinstance(number, float) for number in (result.value, result.value_linear, result.mass, result.reg))
    assert result.value_quad is None or isinstance(result.value_quad, float)
    (f, g), (rows, columns), plan = result.potentials, result.marginals, result.plan
    assert all(isinstance(array, np.ndarray) and array.dtype == np.float64 for array in (f, g, rows, columns, plan))
    assert plan.shape == shape == (len(f), len(g))
    close(result.potential_a, f, 0)
    close(result.potential_b, g, 0)
    close(result.marginal_a, rows, 0)
    close(result.marginal_b, columns, 0)
    close(np.r_[rows, columns, result.mass], np.r_[plan.sum(1), plan.sum(0), plan.sum()], 10 * tol)


def check_solution(result, costs, a, b, reg, rho=(np.inf, np.inf), tolerance=SOLVED_ERROR):
    value, plan = textbook(costs, a, b, reg, rho)
    close([result.value, result.value_linear, result.reg], [value, (plan * costs).sum(), reg], tolerance)
    close(result.plan, plan, tolerance)
    exponents = (result.potential_a[:, None] + result.potential_b - costs) / reg
    close(np.outer(a, b) * np.exp(exponents), plan, tolerance)


def test_the_package():
    functions = {"adapters", "barycenter", "mmd", "sinkhorn_divergence", "solve", "solve_batch", "solve_gromov"}
    functions |= {"solve_gromov_sample", "solve_sample", "solve_sample_batch"}
    classes = {"BarycenterResult", "BatchResult", "ConvergenceWarning", "LazyPlan", "LossResult", "OTResult"}
    assert functions | classes <= set(ferrot.__all__)
    assert all(isinstance(getattr(ferrot, name), type) for name in classes)
    assert issubclass(ferrot.ConvergenceWarning, UserWarning)
    assert isinstance(ferrot.__version__, str) and (importlib.resources.files("ferrot") / "py.typed").is_file()
    adapters = ferrot.adapters()
    assert isinstance(adapters, list) and all(isinstance(adapter, str) for adapter in adapters)


# Entropic transport

# Each entry point for entropic transport, called on the same problem with positional and with keyword arguments.
TRANSPORT = {
    "solve": lambda **options: ferrot.solve(M, A, B, 0.2, **options),
    "solve by keyword": lambda **options: ferrot.solve(M=M, a=A, b=B, reg=0.2, **options),
    "sample": lambda **options: ferrot.solve_sample(X, Y, A, B, "sqeuclidean", 0.2, **options),
    "sample by keyword": lambda **options: ferrot.solve_sample(
        X_a=X, X_b=Y, a=A, b=B, metric="sqeuclidean", reg=0.2, lazy=False, grid=False, **options
    ),
    "batch": lambda **options: ferrot.solve_batch([M], 0.2, [A], [B], **options)[0],
    "batch by keyword": lambda **options: ferrot.solve_batch(M=[M], reg=0.2, a=[A], b=[B], **options)[0],
    "sample batch": lambda **options: ferrot.solve_sample_batch([X], [Y], 0.2, [A], [B], "sqeuclidean", **options)[0],
    "sample batch by keyword": lambda **options: ferrot.solve_sample_batch(
        X_a=[X], X_b=[Y], reg=0.2, a=[A], b=[B], metric="sqeuclidean", **options
    )[0],
}


@pytest.mark.parametrize("solve", TRANSPORT.values(), ids=TRANSPORT)
def test_transport(solve):
    result = solve(reg_type="KL", unbalanced=(0.5, 2.0), unbalanced_type="KL", **TIGHT)
    check_whole(result, (3, 2), 1e-8)
    check_solution(result, M, A, B, 0.2, (0.5, 2.0))
    assert result.value_quad is None

    result, plan = solve(reg_type="entropy", **TIGHT), textbook(M, A, B, 0.2)[1]
    close(result.value, (plan * (M + 0.2 * np.log(plan))).sum())


def test_defaults():
    for result in (
        ferrot.solve(M),
        ferrot.solve(M, None, None, None, unbalanced=None, potentials_init=None, tol=None, max_iter=None),
        ferrot.solve_sample(X, Y, lazy=True),
        ferrot.solve_batch([M])[0],
        ferrot.solve_sample_batch([X], [Y])[0],
    ):
        check_whole(result, (3, 2))
        check_solution(result, M, *UNIFORM, result.reg, tolerance=5e-3)
        assert 0.005 < result.reg / M.mean() < 0.02


@pytest.mark.parametrize(
    ("unbalanced", "rho"),
    [
        (None, (np.inf, np.inf)),
        (np.inf, (np.inf, np.inf)),
        ("balanced", (np.inf, np.inf)),
        (1, (1, 1)),
        ("kl:0.5", (0.5, 0.5)),
        ([0.5, None], (0.5, np.inf)),
        (np.array([np.inf, 0.5]), (np.inf, 0.5)),
        (([0.5, 1.0, 2.0], "kl:3"), (np.array([0.5, 1.0, 2.0]), 3)),
    ],
)
def test_forms_of_unbalanced(unbalanced, rho):
    check_solution(ferrot.solve(M, A, B, 0.2, unbalanced=unbalanced, **TIGHT), M, A, B, 0.2, rho)


@pytest.mark.parametrize(
    ("unbalanced", "kind", "price"),
    [
        (0.5, "KL", 4 * np.log(4) - 3),
        (0.5, "kl", 4 * np.log(4) - 3),
        (0.5, "TV", 3),
        (0.5, "berg", 3 - np.log(4)),
        (0.5, "hellinger", 2),
        ("tv:0.5", "KL", 3),
        ("berg:0.5", "KL", 3 - np.log(4)),
        ("hellinger:0.5", "KL", 2),
        ("power:0.5:2", "KL", 4.5),
        ("range:0.5:5", "KL", 0),
    ],
)
def test_penalties(unbalanced, kind, price):
    # Side b is balanced, so the plan's mass is 8, against a weight of 2 on side a. `price` is the penalty on a.
    result = ferrot.solve([[0.25]], [2], [8], 0.5, unbalanced=(unbalanced, None), unbalanced_type=kind, **TIGHT)
    close(result.value, 2 + price + 0.5 * kl(8, 16), 10 * SOLVED_ERROR)


@pytest.mark.parametrize(
    ("metric", "cost"),
    [("sqeuclidean", 16), ("euclidean", 4), ("power:1.5", 8), ("cosine", 0.4), ("wfr:2", -2 * np.log(np.cos(1)))],
)
def test_metrics(metric, cost):
    x, y = [[3, 0]], [[3, 4]]
    close(ferrot.solve_sample(x, y, metric=metric, **TIGHT).value, cost)
    close(ferrot.solve_sample_batch([x], [y], metric=metric, **TIGHT).value, [cost])
    close(ferrot.sinkhorn_divergence(x, y, metric=metric, **TIGHT).value, cost)


def test_forms_of_input():
    expected, frame = textbook(M, A, B, 0.2)[0], pd.DataFrame(X, columns=["u", "v"])
    for x, y in [
        (X.tolist(), Y.astype(np.float32)),
        (np.asfortranarray(X), scipy.sparse.csr_array(Y)),
        (frame, pd.DataFrame(Y[:, ::-1], columns=["v", "u"])),
    ]:
        close(ferrot.solve_sample(x, y, pd.Series(A), tuple(B), reg=0.2, **TIGHT).value, expected)
    close(ferrot.solve_sample([0, 2], [1], **TIGHT).value, 1)
    close(ferrot.solve([[np.inf, -1.5], [2.5, np.inf]], reg=1, **TIGHT).plan, [[0, 0.5], [0.5, 0]])

    result = ferrot.solve_sample(*IMAGES, reg=0.2, grid=True, **TIGHT)
    check_solution(result, squares(CELLS, CELLS), IMAGES[0].ravel(), IMAGES[1].ravel(), 0.2)


@pytest.mark.parametrize("solve", [TRANSPORT["solve"], TRANSPORT["sample"]])
def test_warm_starts(solve):
    earlier = solve(**TIGHT)
    # A cold start would not converge in two iterations, so this passes only if `potentials_init` is used.
    result = solve(potentials_init=earlier.potentials, method="plain", max_iter=2, precision="f64", tol=1e-6)
    check_ending(result, 1e-6)
    close(result.value, earlier.value)


def test_lazy_plans():
    result, plan = ferrot.solve_sample(X, Y, A, B, reg=0.2, **TIGHT), textbook(M, A, B, 0.2)[1]
    for lazy, dense, targets in ((result.lazy_plan, plan, Y), (result.lazy_plan.T, plan.T, X)):
        assert isinstance(lazy, ferrot.LazyPlan) and lazy.shape == dense.shape and "LazyPlan" in repr(lazy)
        close(lazy.to_dense(), dense)
        close(np.asarray(lazy), dense)
        assert np.asarray(lazy, dtype=np.float32).dtype == np.float32
        close(lazy @ targets, dense @ targets)
        close(lazy @ targets[:, 0], dense @ targets[:, 0])
        close(dense.T @ lazy, dense.T @ dense)
        close(dense[:, 0] @ lazy, dense[:, 0] @ dense)
        close(lazy.barycentric_map(), dense @ targets / dense.sum(1, keepdims=True))
        for (columns, masses), k in ((lazy.top_k(), 1), (lazy.top_k(2), 2), (lazy.top_k(k=2), 2)):
            assert columns.dtype == np.int64
            close(columns, np.argsort(-dense)[:, :k], 0)
            close(masses, -np.sort(-dense)[:, :k])
        for sparse in (lazy.to_sparse(0.15), lazy.to_sparse(threshold=0.15)):
            assert isinstance(sparse, scipy.sparse.csr_array)
            close(sparse.toarray(), np.where(dense > 0.15, dense, 0))
        close(lazy.to_sparse().toarray(), dense, 1e-4)
    assert isinstance(result.sparse_plan, scipy.sparse.csr_array)
    close(result.sparse_plan.toarray(), plan, 1e-4)

    columns, masses = ferrot.solve([[np.inf, 1], [1, np.inf]], **TIGHT).lazy_plan.top_k(2)
    close(columns, [[1, -1], [0, -1]], 0)
    close(masses, [[0.5, 0], [0.5, 0]])


def test_batches():
    costs = np.stack([M, 2 * M])
    values, plans = zip(*(textbook(matrix, *UNIFORM, 0.2) for matrix in costs), strict=True)
    batch = ferrot.solve_batch(costs, 0.2, **TIGHT)
    assert isinstance(batch, ferrot.BatchResult) and isinstance(batch.results, tuple) and len(batch) == 2
    assert list(batch) == [batch[0], batch[-1]] == list(batch.results)
    assert batch.status == ["converged", "converged"]
    close(batch.value, values)
    close(batch.value_linear, (costs * plans).sum((1, 2)))
    close(batch.plan, plans)
    close(ferrot.BatchResult(batch.results[:1]).value, ferrot.BatchResult(results=(batch[0],)).value, 0)

    close(ferrot.solve_sample_batch(iter([X, Y]), iter([Y, X]), 0.2, **TIGHT).value, [values[0]] * 2)


# Losses


def check_gradients(loss):
    """Compares the gradients of `loss(x, y, a, b, gradients)` with central differences."""
    inputs, result = [X, Y, A, B], loss(X, Y, A, B, True)
    for index, gradient in enumerate((*result.grad_points, *result.grad_weights)):
        assert gradient.shape == inputs[index].shape
        step = 1e-3 * np.cos(np.arange(gradient.size)).reshape(gradient.shape)
        up, down = (loss(*inputs[:index], inputs[index] + s, *inputs[index + 1 :], False) for s in (step, -step))
        close((gradient * step).sum() / 1e-3, (up.value - down.value) / 2e-3, 1e-4)


def test_the_sinkhorn_divergence():
    terms = ((X, Y, A, 2 * B), (X, X, A, A), (Y, Y, 2 * B, 2 * B))
    across, own_a, own_b = (textbook(squares(x, y), a, b, 0.2, (0.5, 0.5))[0] for x, y, a, b in terms)
    options = {"unbalanced": 0.5, "unbalanced_type": "KL", "gradients": False, "grid": False, **TIGHT}
    for result in (
        ferrot.sinkhorn_divergence(X, Y, A, 2 * B, "sqeuclidean", 0.2, **options),
        ferrot.sinkhorn_divergence(X_a=X, X_b=Y, a=A, b=2 * B, metric="sqeuclidean", reg=0.2, **options),
    ):
        assert isinstance(result, ferrot.LossResult) and result.grad_points is None and result.grad_weights is None
        check_ending(result, 1e-8)
        close([result.value, float(result), result.reg], [across - own_a / 2 - own_b / 2 + 0.1] * 2 + [0.2])

    close(ferrot.sinkhorn_divergence(X, X).value, 0, 1e-3)
    on_cells = ferrot.sinkhorn_divergence(CELLS, CELLS, IMAGES[0].ravel(), IMAGES[1].ravel(), reg=0.2, **TIGHT)
    close(ferrot.sinkhorn_divergence(*IMAGES, reg=0.2, grid=True, **TIGHT).value, on_cells.value)
    check_gradients(
        lambda x, y, a, b, wanted: ferrot.sinkhorn_divergence(
            x, y, a, b, reg=0.2, unbalanced=0.5, gradients=wanted, **TIGHT
        )
    )


@pytest.mark.parametrize(
    ("kernel", "of_distance"),
    [("energy", np.negative), ("gaussian:0.5", lambda d: np.exp(-2 * d**2)), ("laplacian:2", lambda d: np.exp(-d / 2))],
)
def test_mmd(kernel, of_distance):
    def expected(x, y, a, b):
        points, signed = np.r_[x, y], np.r_[a, -b]
        return signed @ of_distance(lengths(points, points)) @ signed

    for result in (
        ferrot.mmd(X, Y, A, B, kernel, **TIGHT),
        ferrot.mmd(X_a=X, X_b=Y, a=A, b=B, kernel=kernel, gradients=False, grid=False, **TIGHT),
    ):
        assert isinstance(result, ferrot.LossResult) and result.reg is None
        check_ending(result, 1e-8)
        close(float(result), expected(X, Y, A, B))
    on_grids = ferrot.mmd(*IMAGES, kernel=kernel, grid=True, **TIGHT)
    close(on_grids.value, expected(CELLS, CELLS, IMAGES[0].ravel(), IMAGES[1].ravel()))
    if kernel == "energy":
        close(ferrot.mmd(X, Y).value, expected(X, Y, *UNIFORM), 1e-3)
    else:
        check_gradients(lambda x, y, a, b, wanted: ferrot.mmd(x, y, a, b, kernel, gradients=wanted, **TIGHT))


def test_barycenters():
    points, masses = [[[0.0]], [[1.0]]], [[2.0], [2.0]]
    for result in (
        ferrot.barycenter(points, masses, [1, 3], 0.5, **TIGHT),
        ferrot.barycenter(measures=points, masses=masses, weights=[1, 3], reg=0.5, X_init=[[0.3]], **TIGHT),
    ):
        assert isinstance(result, ferrot.BarycenterResult) and result.reg == 0.5
        check_ending(result, 1e-8)
        close(result.points, [[0.75]], 1e-4)
        close(result.masses, [2])
    close(ferrot.barycenter(points).points, [[0.5]], 1e-2)

    # Without debiasing, the barycenter of single points has masses proportional to exp(-mean cost / reg).
    result = ferrot.barycenter([Y[:1], Y[1:]], reg=0.5, support=X, metric="euclidean", debiased=False, **TIGHT)
    close(result.points, X, 0)
    close(result.masses, scipy.special.softmax(-lengths(X, Y).mean(1) / 0.5))

    # With debiasing, the barycenter of two copies of an image is that image.
    close(ferrot.barycenter([IMAGES[0]] * 2, reg=0.05, grid=True, debiased=True, **TIGHT).masses, IMAGES[0], 1e-4)

    # As reg tends to 0, the KL barycenter of masses at one point is the square of their mean root: ((1 + 3) / 2)^2 = 4.
    close(ferrot.barycenter([[[0.0]]] * 2, [[1], [9]], reg=0.01, unbalanced=1.0, support=[[0.0]]).masses, [4], 0.1)


# Gromov-Wasserstein

# Two isometric sets of three points: one in 1-D, and one in 2-D with its points in reverse order.
LINE, PLANE = np.array([[0.0], [1.0], [3.0]]), np.array([[5.0, 0.0], [5.0, 2.0], [5.0, 3.0]])
# The hop counts in the nearest-neighbour graph of `LINE`, divided by the largest.
HOPS = np.array([[0, 0.5, 1], [0.5, 0, 0.5], [1, 0.5, 0]])
GROMOV = {"backend": "cpu", "precision": "f64", "tol": 1e-6}


def distortion(distances_a, distances_b, plan, exponent=2):
    gaps = np.abs(distances_a[:, None, :, None] - distances_b[None, :, None, :]) ** exponent
    return np.einsum("ijkl,ij,kl", gaps, plan, plan)


def tensor_kl(masses, reference):
    return kl(np.outer(masses, masses), np.outer(reference, reference))


@pytest.mark.parametrize("kind", ["KL", "berg"])
def test_gromov_reports_the_objective_of_its_plan(kind):
    Ca, Cb = lengths(X, X), lengths(Y, Y)
    options = {"alpha": 0.25, "reg": 0.2, "reg_type": "KL", "unbalanced": (1.0, 4.0), "unbalanced_type": kind}
    options |= {"plan_init": "auto", "exponent": 1.5, **GROMOV}
    penalty = tensor_kl if kind == "KL" else lambda masses, reference: tensor_kl(reference, masses)
    for result in (
        ferrot.solve_gromov(Ca, Cb, M, A, B, **options),
        ferrot.solve_gromov(Ca=Ca, Cb=Cb, M=M, a=A, b=B, **options),
        ferrot.solve_gromov_sample(X, Y, M, A, B, "euclidean", **options),
        ferrot.solve_gromov_sample(X_a=X, X_b=Y, M=M, a=A, b=B, metric="euclidean", **options),
    ):
        check_whole(result, (3, 2), 1e-6)
        plan = result.lazy_plan.to_dense()
        quadratic, linear = 0.25 * distortion(Ca, Cb, plan, 1.5), 0.75 * (M * plan).sum()
        # In Gromov-Wasserstein, the objective's KL terms have the coefficients `reg / 2` and `unbalanced / 2`.
        terms = 0.1 * tensor_kl(plan, np.outer(A, B)) + 0.5 * penalty(plan.sum(1), A) + 2 * penalty(plan.sum(0), B)
        close([result.value_quad, result.value_linear, result.reg], [quadratic, linear, 0.2], 1e-4)
        close(result.value, quadratic + plan.sum() * linear + terms, 1e-4)


@pytest.mark.parametrize("start", ["auto", "product", "lower-bound", None, np.eye(3)[::-1] + 0.1])
def test_gromov_finds_an_isometry(start):
    for result in (
        ferrot.solve_gromov(lengths(LINE, LINE), lengths(PLANE, PLANE), reg=0.4, plan_init=start),
        ferrot.solve_gromov_sample(LINE, PLANE, metric="euclidean", reg=0.4, plan_init=start),
    ):
        check_whole(result, (3, 3))
        close(result.plan.argmax(1), [2, 1, 0], 0)


def test_gromov_metrics_and_defaults():
    for options, distances in (
        ({}, squares(LINE, LINE)),
        ({"metric": "sqeuclidean"}, squares(LINE, LINE)),
        ({"metric": "knn:1"}, HOPS),
    ):
        result = ferrot.solve_gromov_sample(LINE, PLANE, reg=4.0, reg_type="entropy", **options, **GROMOV)
        quadratic = distortion(distances, distances[::-1, ::-1], result.plan)
        close([result.value_quad, result.value_linear], [quadratic, 0], 1e-4)
        close(result.value, quadratic + 4 * scipy.special.xlogy(result.plan, result.plan).sum(), 1e-4)

    Ca, Cb = squares(X, X), squares(Y, Y)
    # The default `reg` is 2% of the product plan's distortion. ferrot only estimates that, hence the loose tolerance.
    close(ferrot.solve_gromov(Ca, Cb).reg / distortion(Ca, Cb, np.outer(*UNIFORM)), 0.02, 2e-3)
    for result in (ferrot.solve_gromov(Ca, Cb, M, **GROMOV), ferrot.solve_gromov_sample(X, Y, M, **GROMOV)):
        halves = [distortion(Ca, Cb, result.plan) / 2, (M * result.plan).sum() / 2]
        close([result.value_quad, result.value_linear], halves, 1e-4)


# Options and behaviour that all the solvers share

SOLVERS = {
    **{name: TRANSPORT[name] for name in ("solve", "sample", "batch", "sample batch")},
    "divergence": lambda **options: ferrot.sinkhorn_divergence(X, Y, reg=0.2, **options),
    "mmd": lambda **options: ferrot.mmd(X, Y, **options),
    "gromov": lambda **options: ferrot.solve_gromov(squares(X, X), squares(Y, Y), M, reg=1.0, **options),
    "gromov sample": lambda **options: ferrot.solve_gromov_sample(X, Y, M, reg=1.0, **options),
    "barycenter": lambda **options: ferrot.barycenter([X, Y], reg=0.2, support=X, debiased=False, **options),
}
METHODS = ["auto", "plain", "translation-invariant"]
POT_METHODS = [None, "sinkhorn", "sinkhorn_log", "log_sinkhorn", "sinkhorn_stabilized"]
POT_METHODS += ["sinkhorn_translation_invariant"]
POT_HINTS = {"verbose": False, "n_threads": 1, "grad": "envelope", "symmetric": None, "batch_size": 100}


def outcome(result):
    return result.masses if isinstance(result, ferrot.BarycenterResult) else result.value


@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
def test_options(solve):
    expected = outcome(solve(**TIGHT))
    for options in (
        *({"method": method} for method in METHODS + POT_METHODS),
        {"backend": "auto", "precision": None, "tol": 1e-3, "max_iter": 5000},
        {"backend": "cpu"},
        {"backend": "cpu", "precision": "f32"},
        {"backend": "reference"},
        {"backend": "reference", "precision": "f64"},
        {"precision": "f32"},
        {"precision": "f64"},
        POT_HINTS,
    ):
        result = solve(**options)
        check_ending(result, 1e-3)
        close(outcome(result), expected, 1e-2)
        assert options.get("backend", "auto") in ("auto", result.backend)


@pytest.mark.skipif(os.environ.get("FERROT_SKIP_GPU_TESTS") == "1", reason="FERROT_SKIP_GPU_TESTS=1")
def test_the_gpu_backend():
    result = ferrot.solve_sample(X, Y, A, B, reg=0.2, backend="gpu")
    assert result.backend == "gpu" and ferrot.adapters()
    check_solution(result, M, A, B, 0.2, tolerance=5e-3)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "mmd"])
def test_an_unfinished_solve_warns_and_returns(name):
    with pytest.warns(ferrot.ConvergenceWarning):
        result = SOLVERS[name](method="plain", max_iter=1, **TIGHT)
    assert result.status == "iteration_limit" and np.isfinite(outcome(result)).all()


def test_bad_input():
    with pytest.raises(ValueError):
        ferrot.solve(M, B, A)
    with pytest.raises(ValueError):
        ferrot.solve_sample(X, Y, -A, B)
    with pytest.raises(TypeError):
        ferrot.solve(M, no_such_option=1)


# Pickles


def check_results(results, x, y):
    """Checks the results that `test_results_survive_a_pickle` computes, each solved to a tolerance of 1e-3."""
    costs, a, b = squares(x, y), np.full(12, 1 / 12), np.full(9, 1 / 9)
    check_whole(results["solve"], (12, 9))
    check_solution(results["solve"], costs, a, b, 0.01, (0.5, 0.5), 2e-3)
    assert results["solve"].value_quad is None

    batch = results["batch"]
    assert isinstance(batch, ferrot.BatchResult) and batch.status == ["converged"] * 2 and len(batch) == 2
    for result, problem in zip(batch, ((costs, a, b), (costs.T, b, a)), strict=True):
        check_whole(result, problem[0].shape)
        check_solution(result, *problem, 0.01, tolerance=2e-3)
    close(batch.value, [result.value for result in batch.results], 0)
    close(batch.value_linear, [batch[0].value_linear, batch[1].value_linear], 0)

    gromov = results["gromov"]
    check_whole(gromov, (12, 9))
    quadratic = distortion(squares(x, x), squares(y, y), gromov.plan)
    close([gromov.value_quad, gromov.value_linear], [quadratic, 0], 1e-3)
    close(gromov.value, quadratic + gromov.reg * kl(gromov.plan, np.outer(a, b)), 1e-3)

    loss, fresh = results["loss"], ferrot.sinkhorn_divergence(x, y, reg=0.01, gradients=True)
    assert isinstance(loss, ferrot.LossResult)
    check_ending(loss, 1e-3)
    close([loss.value, float(loss), loss.reg], [fresh.value, fresh.value, 0.01], 1e-3)
    for side in (0, 1):
        close(loss.grad_points[side], fresh.grad_points[side], 5e-3)
        # Between equal masses, the gradient in the weights is defined only up to a constant, so compare differences.
        close(np.diff(loss.grad_weights[side]), np.diff(fresh.grad_weights[side]), 1e-2)

    barycenter = results["barycenter"]
    assert isinstance(barycenter, ferrot.BarycenterResult) and barycenter.reg == 0.01
    check_ending(barycenter, 1e-3)
    assert barycenter.points.shape == (12, 2)
    close(barycenter.masses, a)
    close(barycenter.points.mean(0), (x.mean(0) + y.mean(0)) / 2, 5e-3)


def test_results_survive_a_pickle():
    x, y = np.load(STORED / "x.npy"), np.load(STORED / "y.npy")
    results = {
        "solve": ferrot.solve_sample(x, y, reg=0.01, unbalanced=0.5),
        "batch": ferrot.solve_sample_batch([x, y], [y, x], reg=0.01),
        "gromov": ferrot.solve_gromov_sample(x, y),
        "loss": ferrot.sinkhorn_divergence(x, y, reg=0.01, gradients=True),
        "barycenter": ferrot.barycenter([x, y], reg=0.01),
    }
    check_results(pickle.loads(pickle.dumps(results)), x, y)


def test_the_pickle_of_the_release_opens():
    results = pickle.loads((STORED / "results.pickle").read_bytes())
    x, y = np.load(STORED / "x.npy"), np.load(STORED / "y.npy")
    check_results(results, x, y)
    check_results(pickle.loads(pickle.dumps(results)), x, y)
    close(results["solve"].plan, np.load(STORED / "out" / "plan.npy"))
    assert all(hasattr(result, "lazy_plan") for result in (results["solve"], results["gromov"], *results["batch"]))

    resumed = ferrot.solve_sample(x, y, reg=0.01, unbalanced=0.5, potentials_init=results["solve"].potentials)
    close(resumed.value, results["solve"].value, 1e-3)
