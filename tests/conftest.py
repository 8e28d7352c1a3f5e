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


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    return torch.device(request.param)
