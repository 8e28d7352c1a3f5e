"""Hooks as a user would write them, which the tracker has to equal."""

import contextlib
from collections import defaultdict

import torch
from torch import nn


@contextlib.contextmanager
def hooked(model, of="input", kind=nn.Linear):
    """Yields the tensors of every call, by layer."""
    seen, handles = defaultdict(list), []
    for name, module in model.named_modules():

        def hook(module, args, output, name=name):
            if of != "gradient":
                seen[name].append((args[0] if of == "input" else output).detach().clone())
            elif output.requires_grad:
                output.register_hook(lambda grad: seen[name].append(grad.clone()))

        if isinstance(module, kind):
            handles.append(module.register_forward_hook(hook))
    try:
        yield seen
    finally:
        for handle in handles:
            handle.remove()


def assert_tracks(tracker, expected):
    """Each exact sketch holds the rows of these tensors, whose last axis is the features."""
    assert {name for name in tracker if tracker[name].n_samples} == set(expected)
    for name, tensors in expected.items():
        rows = torch.cat([one.reshape(-1, one.shape[-1]) for one in tensors]).double()
        sketch = tracker[name]
        assert sketch.n_samples == len(rows), name
        truth = rows.T @ rows
        assert (sketch.product().to_dense() - truth).norm() <= 1e-5 * truth.norm(), name


def assert_pairs(sketch, x, y, tolerance=1e-5):
    """The exact sketch holds these pairs of rows. The last axis of each tensor is its features."""
    x, y = (torch.cat([one.reshape(-1, one.shape[-1]) for one in own]).double() for own in (x, y))
    assert sketch.n_samples == len(x) == len(y)
    for block, truth in {"xx": x.T @ x, "xy": x.T @ y}.items():
        found = sketch.product(block).to_dense()
        assert (found - truth).norm() <= tolerance * truth.norm(), block
