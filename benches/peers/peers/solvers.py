"""Each library's configurations, posed the same problem and returning potentials in ferrot's convention.

A solver takes a number of iterations, or an effort where it has no such limit. Its time runs from the points to the
answer, so it includes a cost matrix where one is formed, and leaves out imports and compilation.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .workloads import Array, Workload

# Seconds, and the two potentials.
Attempt = tuple[float, Array, Array]
Solver = Callable[[Workload, int], Attempt]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def pot(w: Workload, iterations: int, method: str, dtype: str, tensors: bool, device: str = "cpu") -> Attempt:
    import ot
    import torch

    # Subnormal kernel entries are slow, and count for nothing.
    torch.set_flush_denormal(tensors)
    arrays = [v.astype(dtype) for v in (w.x, w.y, w.a, w.b)]
    x, y, a, b = [torch.from_numpy(v).to(device) for v in arrays] if tensors else arrays

    def solve(log: bool) -> Any:
        options = {"method": method, "numItermax": iterations, "stopThr": 0.0, "log": log}
        if w.rho is None:
            return ot.sinkhorn(a, b, ot.dist(x, y), w.eps, warn=False, **options)
        return ot.sinkhorn_unbalanced(a, b, ot.dist(x, y), w.eps, w.rho, **options)

    # Asking for the potentials also computes the objective, so that run is not the timed one.
    # Reading an entry waits for a GPU to finish.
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
        # One error check, at the end.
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

    # OTT measures entropy against the counting measure. With these weights its plan is ours.
    inputs = [v.astype(np.float32) for v in (w.x, w.y, w.a ** (1 / tau), w.b ** (1 / tau))]
    compiled = jax.jit(solve).lower(*inputs).compile()
    seconds, (f, g) = timed(lambda: jax.block_until_ready(compiled(*inputs)))
    return seconds, np.asarray(f, float) - w.eps * np.log(w.a), np.asarray(g, float) - w.eps * np.log(w.b)


def geomloss(w: Workload, iterations: int, backend: str, device: str = "cpu") -> Attempt:
    import torch
    from geomloss import SamplesLoss

    x, y, a, b = (torch.tensor(v, dtype=torch.float32, device=device) for v in (w.x, w.y, w.a, w.b))
    # It halves the cost, and has no iteration count but the length of its annealing.
    blur, diameter = (w.eps / 2) ** 0.5, float(np.linalg.norm(np.ptp(np.vstack([w.x, w.y]), axis=0)))
    reach = None if w.rho is None else (w.rho / 2) ** 0.5
    options = {"blur": blur, "reach": reach, "debias": False, "potentials": True, "backend": backend}
    SamplesLoss(**options)(a[:500], x[:500], b[:500], y[:500])
    loss = SamplesLoss(scaling=(blur / diameter) ** (1 / iterations), **options)
    seconds, (f, g) = timed(lambda: [potential.cpu() for potential in loss(a, x, b, y)])
    return seconds, 2 * f.numpy(), 2 * g.numpy()


def keops(w: Workload, iterations: int) -> Attempt:
    """PyKeOps has no solver, so this is log-domain Sinkhorn with the optimal translation on its reductions."""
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
    """Schmitzer's sparse multiscale Sinkhorn. It stops on an error of its own, so `effort` sets that."""
    import MultiScaleOT as msot

    if w.x.shape[1] > 3:
        raise NotImplementedError("its trees have 2^d children a cell")
    extent = float(np.ptp(np.vstack([w.x, w.y]), axis=0).max())
    # Leaves of a few points, on a surface.
    depth = round(np.log(len(w.x)) / np.log(4)) - 1 + extra_depth

    def solve() -> tuple[Array, Array]:
        sides = [
            msot.TMultiScaleSetup(np.ascontiguousarray(points), weights, depth, childMode=msot.childModeTree)
            for points, weights in ((w.x, w.a), (w.y, w.b))
        ]
        cost, layers = msot.THierarchicalCostFunctionProvider_SquaredEuclidean(*sides), sides[0].getNLayers()
        # Each layer ends at the blur of its cells or at the problem's, and the last goes on to the problem's.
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
            raise RuntimeError(f"it ended with code {code}")
        return sides[0].getDual(layers - 1), sides[1].getDual(layers - 1)

    seconds, (f, g) = timed(solve)
    return seconds, f, g


def regot(w: Workload, iterations: int, method: str) -> Attempt:
    """RegOT's second-order methods, which are balanced and take a dense cost matrix."""
    import ot
    import regot

    solver = getattr(regot, f"sinkhorn_{method}")
    seconds, found = timed(lambda: solver(ot.dist(w.y, w.x).T, w.a, w.b, w.eps, tol=0.0, max_iter=iterations))
    # Its plan has no weights in it, and its last potential is fixed at 0.
    f, g = np.split(np.append(found.dual, 0.0), [len(w.a)])
    return seconds, f - w.eps * np.log(w.a), g - w.eps * np.log(w.b)


def configurations(balanced: bool) -> dict[str, dict[str, Solver]]:
    """By library, the likeliest to win first: the others stop once they are slower."""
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
