import os

import pytest
import torch

from tests.kinds import BLOCK_KINDS, KINDS

# The tests of the examples download all-MiniLM-L6-v2 and distilgpt2. No other uses the network.
os.environ |= {"HF_HUB_DISABLE_TELEMETRY": "1", "MLFLOW_DISABLE_TELEMETRY": "true"}


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=KINDS, ids=str)
def kind(request):
    """Each sketch class in turn."""
    return request.param


@pytest.fixture(params=BLOCK_KINDS, ids=str)
def block_kind(request):
    """Each class whose blocks can be read."""
    return request.param


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    return torch.device(request.param)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


def pytest_addoption(parser):
    parser.addoption("--whole-grids", action="store_true", help="run the thinned grids in full")


def pytest_collection_modifyitems(config, items):
    """Of a grid that is marked ``thinned(n)``, keep every n-th diagonal, as a Latin square does."""
    seen, kept, dropped = {}, [], []
    for item in items:
        mark, places = item.get_closest_marker("thinned"), 0
        for name, value in item.callspec.params.items() if mark else ():
            axis = seen.setdefault((item.function, name), {})
            places += axis.setdefault(id(value), len(axis))
        runs = not mark or config.getoption("--whole-grids") or places % mark.args[0] == 0
        (kept if runs else dropped).append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept
