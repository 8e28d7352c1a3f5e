"""The monitors' definitions in dense float64, and what a call warned of."""

import math
import re
import warnings

import torch


def rankme(rows):
    shares = torch.linalg.svdvals(rows.double())
    return math.exp(float(torch.special.entr(shares / shares.sum()).sum()))


def centred(rows):
    return rows.double() - rows.double().mean(0)


def cka(x, y):
    x, y = centred(x), centred(y)
    return float((x.T @ y).square().sum() / (x.T @ x).norm() / (y.T @ y).norm())


def unbiased_hsic(x, y):
    """Equation 5 of Song et al. (2012), on the kernels with their diagonals at 0."""
    k, m = ((rows @ rows.T).fill_diagonal_(0) for rows in (centred(x), centred(y)))
    n = len(k)
    terms = (
        (k * m).sum() + k.sum() * m.sum() / (n - 1) / (n - 2) - 2 * k.sum(0) @ m.sum(0) / (n - 2)
    )
    return float(terms) / n / (n - 3)


def debiased_cka(x, y):
    return unbiased_hsic(x, y) / math.sqrt(unbiased_hsic(x, x) * unbiased_hsic(y, y))


def svcca(x, y, variance):
    bases = []
    for rows in (x, y):
        u, s, _ = torch.linalg.svd(centred(rows), full_matrices=False)
        bases.append(u[:, : int((s.square().cumsum(0) / s.square().sum() < variance).sum()) + 1])
    return float(torch.linalg.svdvals(bases[0].T @ bases[1]).mean())


def with_range(function, *arguments, **keywords):
    """The result, and the range that a warning gave for it, or None."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = function(*arguments, **keywords)
    text = " ".join(str(one.message) for one in caught)
    found = re.search(r"anything from (\S+) to (\S+)\. .*(size|tail|exact|float64)", text)
    return value, found and (float(found[1]), float(found[2]))
