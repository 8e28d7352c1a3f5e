"""Each head, with the call that fits it and the map that it applies to x."""

import torchsketch as ts

FITS = {
    "pca": lambda sketch, k=3: ts.pca(sketch, k),
    "standardized pca": lambda sketch, k=3: ts.pca(sketch, k, standardize=True),
    "pls": lambda sketch, k=3: ts.pls(sketch, k),
    "standardized pls": lambda sketch, k=3: ts.pls(sketch, k, standardize=True),
    "cca": lambda sketch, k=3: ts.cca(sketch, k),
    "probe": lambda sketch, k=3: ts.linear_probe(sketch),
    "pls regression": lambda sketch, k=3: ts.pls_regression(sketch, k),
}
REFINABLE = [name for name in FITS if name != "pls regression"]


def x_map(head):
    return head.whiten if isinstance(head, ts.GaussianHead) else getattr(head, "x", head)
