"""Wraps each peer library's Sinkhorn solvers, so that all solve the same problem and return comparable potentials.

The potentials follow ferrot's convention, `plan_ij = a_i b_j exp((f_i + g_j - C_ij) / eps)`. A solver takes a workload
and a number of iterations, or another measure of effort if its library has no iteration limit. Its time runs from the
points to the answer, so it includes forming any cost matrix, and excludes imports and compilation.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .workloads import Array, Workload

# The result of one solver run: (seconds, potential f, potential g).
Attempt = tuple[float, Array, Array]
# A function that runs a peer on a workload for a given number of iterations.
Solver = Callable[[Workload, int], Attempt]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def pot(w: Workload, iterations: int, method: str, dtype: str, tensors: bool, device: str = "cpu") -> Attempt:
    import ot
    import torch

    # With PyTorch, flush subnormal numbers to zero. Such kernel entries are slow, and too small to affect the result.
    torch.set_flush_denormal(tensors)
    arrays = [v.astype(dtype) for v in (w.x, w.y, w.a, w.b)]
    x, y, a, b = [torch.from_numpy(v).to(device) for v in arrays] if tensors else arrays

    def solve(log: bool) -> Any:
        options = {"method": method, "numItermax": iterations, "stopThr": 0.0, "log": log}
        if w.rho is None:
            return ot.sinkhorn(a, b, ot.dist(x, y), w.eps, warn=False, **options)
        return ot.sinkhorn_unbalanced(a, b, ot.dist(x, y), w.eps, w.rho, **options)

    # Time a run without `log`, because asking POT for the potentials also makes it compute the objective. Reading one
    # entry of the plan waits for a GPU to finish.
    seconds = timed(lambda: float(solve(False)[0, 0]))[0]
    log = {key: value.cpu() if torch.is_tensor(value) else value for key, value in solve(True)[1].items()}
    if w.rho is not None:
        return seconds, w.eps * np.asarray(log["logu"]), w.eps * np.asarray(log["logv"])
    u, v = (np.asarray(log[f"log_{k}"]) if "log_u" in log else np.log(np.asarray(log[k], float)) for k in "uv")
    return seconds, w.eps * (u - np.log(w.a)), w.eps * (v - np.log(w.b))


def ott(w: Workload, iterations: int, batch: int | None, memory: int, log_domain: bool = True) -> Attempt:
    import jax
    from ott.geometry.pointcloud import PointCloud
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.acceleration import AndersonAcceleration
    from ott.solvers.linear.sinkhorn import Sinkhorn

    tau = 1.0 if w.rho is None else w.rho / (w.rho + w.eps)
    solver = Sinkhorn(
        lse_mode=log_domain,
        # Make OTT check its marginal error only once, after the last iteration.
        inner_iterations=iterations,
        min_iterations=iterations,
        max_iterations=iterations,
        recenter_potentials=log_domain and w.rho is not None,
        anderson=AndersonAcceleration(memory=memory) if memory else None,
    )

    def solve(x: Any, y: Any, a: Any, b: Any) -> Any:
        geometry = PointCloud(x, y, epsilon=w.eps, batch_size=batch)
        result = solver(LinearProblem(geometry, a, b, tau_a=tau, tau_b=tau))
        return result.f, result.g

    # OTT measures entropy against the counting measure, and ferrot against the product of the weights. Raising the
    # weights to the power 1 / tau makes OTT's plan equal to ferrot's.
    inputs = [v.astype(np.float32) for v in (w.x, w.y, w.a ** (1 / tau), w.b ** (1 / tau))]
    compiled = jax.jit(solve).lower(*inputs).compile()
    seconds, (f, g) = timed(lambda: jax.block_until_ready(compiled(*inputs)))
    return seconds, np.asarray(f, float) - w.eps * np.log(w.a), np.asarray(g, float) - w.eps * np.log(w.b)


def geomloss(w: Workload, iterations: int, backend: str, device: str = "cpu") -> Attempt:
    import torch
    from geomloss import SamplesLoss

    x, y, a, b = (torch.tensor(v, dtype=torch.float32, device=device) for v in (w.x, w.y, w.a, w.b))
    # GeomLoss's cost is |x - y|^2 / 2, so eps and rho are halved. It has no iteration count, so `scaling` is set to
    # make its annealing last `iterations` steps.
    blur, diameter = (w.eps / 2) ** 0.5, float(np.linalg.norm(np.ptp(np.vstack([w.x, w.y]), axis=0)))
    reach = None if w.rho is None else (w.rho / 2) ** 0.5
    options = {"blur": blur, "reach": reach, "debias": False, "potentials": True, "backend": backend}
    SamplesLoss(**options)(a[:500], x[:500], b[:500], y[:500])
    loss = SamplesLoss(scaling=(blur / diameter) ** (1 / iterations), **options)
    seconds, (f, g) = timed(lambda: [potential.cpu() for potential in loss(a, x, b, y)])
    return seconds, 2 * f.numpy(), 2 * g.numpy()


def keops(w: Workload, iterations: int) -> Attempt:
    """Runs log-domain Sinkhorn on PyKeOps's log-sum-exp reductions, because PyKeOps has no solver of its own.

    Under a KL penalty, each iteration ends with the optimal translation `(f + shift, g - shift)`.
    """
    from pykeops.numpy import LazyTensor

    x, y = ((v / w.eps**0.5).astype(np.float32) for v in (w.x, w.y))
    damping = 1.0 if w.rho is None else w.rho / (w.rho + w.eps)

    def update(own: Array, other: Array, weights: Array, potential: Array) -> Array:
        bias = LazyTensor((potential / w.eps + np.log(weights)).astype(np.float32)[None, :, None])
        scores = bias - LazyTensor(own[:, None]).sqdist(LazyTensor(other[None]))
        return np.asarray(-damping * w.eps * scores.logsumexp(1).ravel(), float)

    def solve(count: int) -> tuple[Array, Array]:
        f = np.zeros(len(x))
        for _ in range(count):
            g = update(y, x, w.a, f)
            f = update(x, y, w.b, g)
            if w.rho is not None:
                shift = w.rho / 2 * np.log((w.a @ np.exp(-f / w.rho)) / (w.b @ np.exp(-g / w.rho)))
                f, g = f + shift, g - shift
        return f, g

    solve(1)
    seconds, (f, g) = timed(lambda: solve(iterations))
    return seconds, f, g


def multiscale_ot(w: Workload, effort: int, steps: int, extra_depth: int) -> Attempt:
    """Runs Schmitzer's sparse multiscale Sinkhorn, which stops on its own error measure at the threshold 1 / effort^2.

    `steps` is the number of epsilon-scaling steps per layer, and `extra_depth` adds layers to the trees.
    """
    import MultiScaleOT as msot

    if w.x.shape[1] > 3:
        raise NotImplementedError("MultiScaleOT is not run above 3-D, as a tree cell has 2^d children")
    extent = float(np.ptp(np.vstack([w.x, w.y]), axis=0).max())
    # Choose the tree's depth to leave a few points per leaf. Points on a surface fill about 4^depth leaves.
    depth = round(np.log(len(w.x)) / np.log(4)) - 1 + extra_depth

    def solve() -> tuple[Array, Array]:
        sides = [
            msot.TMultiScaleSetup(np.ascontiguousarray(points), weights, depth, childMode=msot.childModeTree)
            for points, weights in ((w.x, w.a), (w.y, w.b))
        ]
        cost, layers = msot.THierarchicalCostFunctionProvider_SquaredEuclidean(*sides), sides[0].getNLayers()
        # Each layer anneals epsilon down to its squared cell size, or to `w.eps` if that is larger. The finest layer
        # then takes `final` more steps down to `w.eps`.
        base = max(w.eps, (extent / 2 ** (depth + 1)) ** 2)
        final = int(np.ceil(steps * np.log(base / w.eps) / np.log(4)))
        schedule = msot.TEpsScalingHandler()
        schedule.setupGeometricMultiLayerB(layers, w.eps * 4 ** (final / steps), 4.0, steps, final)
        parameters = msot.TSinkhornSolverParameters(innerIterations=20)
        arguments = (schedule, 0, layers - 1, effort**-2.0, *sides, cost)
        if w.rho is None:
            solver = msot.TSinkhornSolverStandard(*arguments, parameters)
        else:
            solver = msot.TSinkhornSolverKLMarginals(*arguments, w.rho, parameters)
        if code := solver.initialize() or solver.solve():
            raise RuntimeError(f"MultiScaleOT ended with error code {code}")
        return sides[0].getDual(layers - 1), sides[1].getDual(layers - 1)

    seconds, (f, g) = timed(solve)
    return seconds, f, g


def regot(w: Workload, iterations: int, method: str) -> Attempt:
    """Runs one of RegOT's second-order methods, which solve only balanced problems and need a dense cost matrix."""
    import ot
    import regot

    solver = getattr(regot, f"sinkhorn_{method}")
    seconds, found = timed(lambda: solver(ot.dist(w.y, w.x).T, w.a, w.b, w.eps, tol=0.0, max_iter=iterations))
    # RegOT omits the last entry of g, which it fixes at 0. Its potentials include eps log(weight), which is subtracted.
    f, g = np.split(np.append(found.dual, 0.0), [len(w.a)])
    return seconds, f - w.eps * np.log(w.a), g - w.eps * np.log(w.b)


def configurations(balanced: bool) -> dict[str, dict[str, Solver]]:
    """Returns the peers' solvers by library and configuration name.

    Each library's likely fastest comes first, because later configurations are abandoned once they are slower.
    """
    methods = ["sinkhorn", "sinkhorn_log"]
    if not balanced:
        methods = ["sinkhorn_translation_invariant", "sinkhorn", "sinkhorn_stabilized"]
    return {
        "POT": {
            f"{method}, {'torch' if tensors else 'numpy'} {dtype}": partial(
                pot, method=method, dtype=dtype, tensors=tensors
            )
            for method in methods
            for dtype, tensors in (("float32", True), ("float32", False), ("float64", False))
        },
        "OTT-JAX": {
            "Anderson 10, dense": partial(ott, batch=None, memory=10),
            "Anderson 10, online": partial(ott, batch=256, memory=10),
            "Anderson 5, online": partial(ott, batch=256, memory=5),
            "kernel mode, dense": partial(ott, batch=None, memory=0, log_domain=False),
            "log domain, online": partial(ott, batch=256, memory=0),
        },
        "GeomLoss": {backend: partial(geomloss, backend=backend) for backend in ("multiscale", "online", "tensorized")},
        "PyKeOps": {"log domain, translated": keops},
        "MultiScaleOT": {
            f"{steps} steps a layer, depth +{extra}": partial(multiscale_ot, steps=steps, extra_depth=extra)
            for steps, extra in ((2, 0), (2, 1), (4, 1))
        },
        "RegOT": {name: partial(regot, method=name) for name in ("splr", "ssns", "lbfgs_dual") if balanced},
    }
