import numpy as np
import pytest

NEED_PEERS = (
    "test_anndata.py",
    "test_derivatives.py",
    "test_files.py",
    "test_geomloss.py",
    "test_pot.py",
    "test_pot_gradients.py",
    "test_switching.py",
    "test_manual.py",
    "test_exact_peers.py",
    "test_peers.py",
    "test_interface_torch.py",
    "test_torch.py",
)


def pytest_addoption(parser):
    parser.addoption("--peers", action="store_true", help="also run the tests that need PyTorch, POT and other peers")
    parser.addoption("--redraw", action="store_true", help="with --peers, replace the manual's pictures and outputs")


def pytest_ignore_collect(collection_path, config):
    return collection_path.name in NEED_PEERS and not config.getoption("--peers") or None


def pytest_report_header(config):
    return None if config.getoption("--peers") else f"left out without --peers: {', '.join(NEED_PEERS)}"


@pytest.fixture
def clouds():
    """Points and weights of mass 1."""
    rng = np.random.default_rng(0)
    return rng.random((12, 2)), rng.random((9, 2)), rng.dirichlet([5] * 12), rng.dirichlet([5] * 9)
