"""What runs on PyTorch: the peers, and the card's own rates."""

import importlib
import math
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

from peers import solvers
from peers.search import MOST_ITERATIONS, Point, next_budget
from peers.workloads import Workload

from . import checks, problems
from .cases import DIMENSIONS
from .channel import BUNDLE, TOLERANCE, emit, exit_as_missing, seconds_left

MODULES = {"FlashSinkhorn": "flash_sinkhorn", "GeomLoss": "geomloss", "POT": "ot"}
# On the CPU the benchmark is only being tried, so a search gets no more than this many seconds.
TRIAL_SECONDS = 2.0
# A run may take this share of the time that its search has left, as POT's goes twice and a check follows.
RUN_SHARE = 0.4
# FlashSinkhorn's tuning compiles some 50 kernels for each dimension and precision, which outlasts a case's limit.
FLASH_AUTOTUNES = False


def load_torch(device: str, library: str | None = None) -> Any:
    """Imports PyTorch and a peer, or ends the case as missing. The machine's own copy of a peer comes first."""
    sys.path.append(str(BUNDLE / "libraries"))
    if library == "FlashSinkhorn" and device != "cuda":
        exit_as_missing("FlashSinkhorn runs only on CUDA")
    try:
        torch = importlib.import_module("torch")
        if device == "cuda" and not torch.cuda.is_available():
            exit_as_missing("PyTorch sees no CUDA device")
        versions = {library: importlib.import_module(MODULES[library]).__version__} if library else {}
    except ImportError as error:
        exit_as_missing(str(error))
    if library == "FlashSinkhorn":
        emit(autotune=FLASH_AUTOTUNES)
    emit(device=torch.cuda.get_device_name() if device == "cuda" else device, torch=torch.__version__, **versions)
    return torch


def flash_sinkhorn(w: Workload, iterations: int, device: str, anneals: bool, allow_tf32: bool) -> solvers.Attempt:
    import torch
    from flash_sinkhorn import sinkhorn_solvers as flash

    # Its kernels expand the squared distance, which loses fewer digits near the origin.
    centre = w.x.mean(0)
    inputs = [torch.tensor(v, dtype=torch.float32, device=device) for v in (w.x - centre, w.y - centre, w.a, w.b)]
    options = {"rho_x": w.rho, "rho_y": w.rho, "allow_tf32": allow_tf32, "autotune": FLASH_AUTOTUNES}
    if anneals:
        # Epsilon halves from 1, which is about the workloads' largest cost, and then stays at the problem's.
        schedule = [w.eps * 2.0**stage for stage in range(math.ceil(-math.log2(w.eps)), 0, -1)] + [w.eps] * iterations
        solve = partial(flash.sinkhorn_flashstyle_symmetric, eps_list=schedule, last_extrapolation=False)
    else:
        solve = partial(flash.sinkhorn_flashstyle_alternating, eps=w.eps, n_iters=iterations)
    seconds, (f, g) = solvers.timed(lambda: [potential.cpu().numpy() for potential in solve(*inputs, **options)])
    return seconds, f, g


def configurations(library: str, device: str) -> dict[str, solvers.Solver]:
    flash, pot = partial(flash_sinkhorn, device=device), partial(solvers.pot, tensors=True, device=device)
    by_library: dict[str, dict[str, solvers.Solver]] = {
        "FlashSinkhorn": {
            "alternating, tf32": partial(flash, anneals=False, allow_tf32=True),
            "alternating, f32": partial(flash, anneals=False, allow_tf32=False),
            "symmetric with annealing, f32": partial(flash, anneals=True, allow_tf32=False),
        },
        "GeomLoss": {"tensorized": partial(solvers.geomloss, backend="tensorized", device=device)},
        "POT": {
            f"translation-invariant, {dtype}": partial(pot, method="sinkhorn_translation_invariant", dtype=dtype)
            for dtype in ("float32", "float64")
        },
    }
    return by_library[library]


def search(solver: solvers.Solver, w: Workload, deadline: float, points: list[Point]) -> str:
    """Looks for the fewest iterations that reach the tolerance, adds each run to `points`, and says why it stopped."""
    # The first run compiles.
    solver(w, 2)
    while (budget := next_budget(points, TOLERANCE)) is not None:
        if points:
            affordable = RUN_SHARE * (deadline - time.monotonic()) * points[-1].iterations / points[-1].seconds
            budget = int(min(budget, affordable, MOST_ITERATIONS))
            short = [point for point in points if point.residual > TOLERANCE]
            if budget <= max((point.iterations for point in short), default=0):
                return f"stopped at a residual of {points[-1].residual:.1e} after {points[-1].seconds:.2f} s"
        seconds, f, g = solver(w, budget)
        points.append(Point(budget, seconds, checks.entropic(w, f, g).residual))
        # A case that is killed keeps its runs so far.
        emit(**asdict(points[-1]))
        if not math.isfinite(points[-1].residual):
            return "its potentials are not finite"
    return ""


def measure_peer(name: str, library: str, device: str) -> None:
    """A peer's time starts with its inputs on the device, and leaves out compilation and any test of convergence."""
    load_torch(device, library)
    warnings.simplefilter("ignore")
    w, solvers_left, errors = problems.workload(name), configurations(library, device), []
    for index, (configuration, solver) in enumerate(solvers_left.items()):
        share = seconds_left() / (len(solvers_left) - index)
        points: list[Point] = []
        try:
            failure = search(solver, w, time.monotonic() + (share if device == "cuda" else TRIAL_SECONDS), points)
        except Exception as error:  # noqa: BLE001 (the other configurations may still run)
            failure = f"{type(error).__name__}: {error}"
            errors.append(failure)
        best = min((point.seconds for point in points if point.residual <= TOLERANCE), default=None)
        outcome = {"seconds_to_tolerance": best, "failure": None if best else failure}
        emit(configuration=configuration, **outcome)
    if errors:
        sys.exit(errors[0])


def best_seconds(torch: Any, device: str, work: Callable[[], object], repeats: int) -> float:
    """The time of one run, from the best of three rounds of `repeats`, after a run that warms up."""

    def one_round(count: int) -> float:
        start = time.perf_counter()
        for _ in range(count):
            work()
        if device == "cuda":
            torch.cuda.synchronize()
        return (time.perf_counter() - start) / count

    one_round(1)
    return min(one_round(repeats) for _ in range(3))


def measure_ceilings(device: str) -> None:
    """The rates that no kernel of ours can beat: the vendor's matrix products, and a copy within the device."""
    torch = load_torch(device)
    side, copied_bytes = (8192, 2**30) if device == "cuda" else (128, 2**22)
    for name, dtype in {"f32": torch.float32, "tf32": torch.float32, "f16": torch.half, "f64": torch.double}.items():
        torch.set_float32_matmul_precision("high" if name == "tf32" else "highest")
        matrix = torch.randn(side, side, device=device).to(dtype)
        seconds = best_seconds(torch, device, partial(torch.matmul, matrix, matrix.T.contiguous()), 2)
        emit(rate=f"{name} matrix product", per_second=side**3 / seconds, unit="multiply-adds")
    source = torch.ones(copied_bytes, dtype=torch.uint8, device=device)
    seconds = best_seconds(torch, device, partial(torch.empty_like(source).copy_, source), 10)
    emit(rate="copy, read and written", per_second=2 * copied_bytes / seconds, unit="bytes")


def measure_flash_kernel(device: str, points: int = 2**15) -> None:
    """FlashSinkhorn's softmin pass, to set beside ours. The dimension that its paper reports comes first."""
    torch = load_torch(device, "FlashSinkhorn")
    from flash_sinkhorn.kernels.sinkhorn_flashstyle_sqeuclid import flashsinkhorn_lse_fused

    zeros = torch.zeros(points, device=device)
    for dimension in sorted(DIMENSIONS, key=lambda dimension: dimension != 64):
        x, y = torch.rand(2, points, dimension, device=device) / dimension**0.5
        for name in ("tf32", "f32"):
            options = {"allow_tf32": name == "tf32", "autotune": FLASH_AUTOTUNES}
            softmin = partial(flashsinkhorn_lse_fused, x, y, zeros, zeros, 0.1, **options)
            seconds = best_seconds(torch, device, softmin, 3)
            emit(rate=f"softmin in {dimension}-D, {name}", per_second=points**2 / seconds, unit="pairs")
