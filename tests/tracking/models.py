"""Small models and padded batches that the tests of tracking share."""

from itertools import pairwise

import torch
from torch import nn

import torchsketch as ts

SIZES = {"vocab_size": 50, "hidden_size": 16, "num_attention_heads": 2, "num_hidden_layers": 2}
MASK = ts.Layer("", of="input", key="attention_mask")


def build(name, **more):
    """A tiny model of transformers, of the class ``name``, with random weights."""
    import transformers  # here, because it takes seconds

    sizes = {"ffn_dim": 24} if name.startswith("OPT") else {"intermediate_size": 24}
    if name.startswith(("Llama", "Switch")):
        sizes["num_key_value_heads"] = 2
    kind = getattr(transformers, name)
    return kind(kind.config_class(**{**SIZES, **sizes, **more})).eval()


def batches(count=3, *, left=False):
    """Batches of 15 texts with their attention masks, padded on the right or on the ``left``."""
    found = []
    for length in range(7, 7 + count):
        mask = (torch.arange(length) < torch.tensor([length, 3, 5, 2, 6] * 3)[:, None]).long()
        mask = mask.flip(1) if left else mask
        found.append({"input_ids": torch.randint(3, 50, mask.shape), "attention_mask": mask})
    return found


def real(seen, data):
    """The tensors that were ``seen`` on ``data``, less the padding where they have any."""

    def rows(tensor, mask):
        flat = tensor.flatten(0, -2)
        return flat[mask.flatten() > 0] if len(flat) == mask.numel() else flat

    return {
        name: [
            rows(one, data[i * len(data) // len(calls)]["attention_mask"])
            for i, one in enumerate(calls)
        ]
        for name, calls in seen.items()
    }


def mask_of(*lengths, width=None):
    """The boolean mask of texts of these lengths, padded on the right."""
    lengths = torch.tensor(lengths)
    return torch.arange(width or lengths.max()) < lengths[:, None]


class FunctionModel(nn.Module):
    """A model of these ``modules``, whose ``forward`` is ``function(self, x, other, mask)``."""

    def __init__(self, function, **modules):
        super().__init__()
        self.function = function
        for name, module in modules.items():
            self.add_module(name, module)

    def forward(self, x, other=None, mask=None):
        return self.function(self, x, other, mask)


def mlp(*widths):
    pairs = pairwise(widths)
    return nn.Sequential(*(nn.Sequential(nn.Linear(a, b), nn.ReLU(True)) for a, b in pairs))


class Branches(nn.Module):
    """Three layers that get one tensor, which may be overwritten after the first."""

    def __init__(self, width=6):
        super().__init__()
        self.a, self.b, self.c = (nn.Linear(width, width) for _ in range(3))

    def forward(self, x, overwrite=False, mask=None):
        x = x + 0
        first = self.a(x).detach()
        x = x.relu_() if overwrite else x
        return first + self.b(x) + self.c(x)
