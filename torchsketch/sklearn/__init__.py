"""PCA, PLS and CCA that learn from batches, with scikit-learn's interface. NumPy in, NumPy out."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "torchsketch.sklearn needs scikit-learn: install it, or this package's `sklearn` extra."
    ) from error

from torchsketch.sklearn._cross import CCA, PLSSVD, PLSRegression
from torchsketch.sklearn._pca import PCA

__all__ = ["CCA", "PCA", "PLSSVD", "PLSRegression"]
