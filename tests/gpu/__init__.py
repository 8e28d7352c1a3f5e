"""Tests on a real GPU. `make test-gpu` runs them, so they import nothing that it does not need."""

import torch

CUDA = torch.device("cuda", 0)
