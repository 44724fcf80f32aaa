"""The benchmark cases that run on PyTorch: FlashSinkhorn, GeomLoss, POT, and the card's peak rates."""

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
from peers.search import MAX_ITERATIONS, Trial, next_budget
from peers.workloads import Workload

from . import checks, problems
from .cases import DIMENSIONS
from .channel import BUNDLE, TOLERANCE, emit, exit_as_missing, seconds_left

# The name by which each peer library is imported.
MODULES = {"FlashSinkhorn": "flash_sinkhorn", "GeomLoss": "geomloss", "POT": "ot"}
# The seconds that one configuration's search gets on the CPU, where the benchmark is only being smoke-tested.
SMOKE_TEST_SECONDS = 2.0
# The fraction of a search's remaining time that one run may take. It is under a half because POT solves twice per run,
# and the residual is checked afterwards.
RUN_FRACTION = 0.4
# FlashSinkhorn's autotuning is off: it compiles about 50 kernels for each dimension and precision, which takes longer
# than a case's time limit.
FLASH_AUTOTUNES = False


def load_torch(device: str, library: str | None = None) -> Any:
    """Imports PyTorch and the peer `library`, reports their versions, and returns the `torch` module.

    Ends the case as "missing" if either is unavailable on `device`. An installed peer is preferred to the bundled copy.
    """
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

    # Centre the points: FlashSinkhorn computes |x|^2 + |y|^2 - 2 x.y, which loses fewer digits near the origin.
    centre = w.x.mean(0)
    inputs = [torch.tensor(v, dtype=torch.float32, device=device) for v in (w.x - centre, w.y - centre, w.a, w.b)]
    options = {"rho_x": w.rho, "rho_y": w.rho, "allow_tf32": allow_tf32, "autotune": FLASH_AUTOTUNES}
    if anneals:
        # Epsilon halves from about 1, the workloads' largest cost, down to `w.eps`, and stays there for `iterations`.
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


def search(solver: solvers.Solver, w: Workload, deadline: float, trials: list[Trial]) -> str:
    """Searches for the fewest iterations with which `solver` reaches the tolerance, appending each run to `trials`.

    Returns why it stopped early, or an empty string if the search finished. `deadline` is a `time.monotonic` time.
    """
    # An untimed warm-up run, which compiles the solver's kernels.
    solver(w, 2)
    while (budget := next_budget(trials, TOLERANCE)) is not None:
        if trials:
            affordable = RUN_FRACTION * (deadline - time.monotonic()) * trials[-1].iterations / trials[-1].seconds
            budget = int(min(budget, affordable, MAX_ITERATIONS))
            short = [trial for trial in trials if trial.residual > TOLERANCE]
            if budget <= max((trial.iterations for trial in short), default=0):
                return f"stopped at a residual of {trials[-1].residual:.1e} after {trials[-1].seconds:.2f} s"
        seconds, f, g = solver(w, budget)
        trials.append(Trial(budget, seconds, checks.entropic(w, f, g).residual))
        # Report each run at once, so that the results survive if the case is killed.
        emit(**asdict(trials[-1]))
        if not math.isfinite(trials[-1].residual):
            return "its potentials are not finite"
    return ""


def measure_peer(name: str, library: str, device: str) -> None:
    """Reports how long each configuration of the peer `library` takes to reach the tolerance on the workload `name`.

    The time starts with the inputs already on `device`, and excludes compilation and any test of convergence.
    """
    load_torch(device, library)
    warnings.simplefilter("ignore")
    w, solvers_left, errors = problems.workload(name), configurations(library, device), []
    for index, (configuration, solver) in enumerate(solvers_left.items()):
        share = seconds_left() / (len(solvers_left) - index)
        trials: list[Trial] = []
        try:
            failure = search(solver, w, time.monotonic() + (share if device == "cuda" else SMOKE_TEST_SECONDS), trials)
        except Exception as error:  # noqa: BLE001 (the other configurations may still run)
            failure = f"{type(error).__name__}: {error}"
            errors.append(failure)
        best = min((trial.seconds for trial in trials if trial.residual <= TOLERANCE), default=None)
        outcome = {"seconds_to_tolerance": best, "failure": None if best else failure}
        emit(configuration=configuration, **outcome)
    if errors:
        sys.exit(errors[0])


def best_seconds(torch: Any, device: str, work: Callable[[], object], repeats: int) -> float:
    """Returns the mean seconds per call of `work` in the fastest of three rounds of `repeats` calls.

    One untimed call comes first, as a warm-up.
    """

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
    """Reports the card's peak rates, from the vendor's matrix products and a copy within the device.

    They are upper bounds on the rates of ferrot's kernels.
    """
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
    """Reports the pairs per second of FlashSinkhorn's softmin kernel, for comparison with ferrot's.

    Dimension 64, which the FlashSinkhorn paper reports, is measured first.
    """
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
