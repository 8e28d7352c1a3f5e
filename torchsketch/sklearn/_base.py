"""What the estimators share: a sketch that is fed checked arrays, and is read when first needed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from torchsketch import NotEnoughRowsError, RankError, Sketch
from torchsketch.heads._affine import apply
from torchsketch.inputs._tables import Array

if TYPE_CHECKING:
    from typing_extensions import Self

ARRAYS: dict[str, Any] = {"accept_sparse": "csr", "dtype": (np.float64, np.float32)}
EXACT_UP_TO = 2048  # MomentSketch's default


class _UnavailableError(RankError, AttributeError):
    """A fitted attribute cannot be computed from the rows so far, so ``hasattr`` is False."""


class Estimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, ABC):  # type: ignore[misc]
    size: int | None
    sketch_: Sketch

    @abstractmethod
    def _views(self, x: Any, y: Any, *, first: bool, least: int) -> tuple[Any, ...]:
        """The checked arrays of a batch of at least ``least`` rows."""

    @abstractmethod
    def _new_sketch(self, widths: list[int]) -> Sketch:
        """Check the parameters, note those for the next read, and return an empty sketch."""

    @abstractmethod
    def _read(self) -> dict[str, Any]:
        """The fitted attributes by name."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Forget any earlier rows, and fit on these in one pass."""
        self.__dict__.pop("sketch_", None)
        self._feed(X, y, least=2)._attributes()
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Take in a batch. The fitted attributes are computed when they are next asked for."""
        return self._feed(X, y, least=1)

    def __getattr__(self, name: str) -> Any:
        if name.endswith("_") and not name.startswith("_") and "sketch_" in vars(self):
            # scikit-learn asks for this one in every batch, and no read should come of that.
            unread = name == "feature_names_in_" or self.sketch_.n_samples < 2
            try:
                found = {} if unread else self._attributes()
            except RankError as error:
                raise _UnavailableError(f"{name} is not available. {error}", error.limit) from error
            if name in found:
                return found[name]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        known = (name for name in vars(self).get("_known", ()) if name.endswith("_"))
        return [*super().__dir__(), *known]

    def __sklearn_is_fitted__(self) -> bool:
        return "sketch_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _feed(self, x: Any, y: Any, *, least: int) -> Self:
        first = not self.__sklearn_is_fitted__()
        views = self._views(x, y, first=first, least=least)
        if not first:
            self._check_unchanged()
        empty = self._new_sketch([one.shape[1] for one in views])
        # A copy, so that no shallow copy of the estimator changes along with it.
        self.sketch_ = self._updated(None if first else self.sketch_.clone(), views, empty)
        self._fixed = self._fixed_parameters()
        self.n_samples_seen_ = self.sketch_.n_samples
        self._known: dict[str, Any] = {}
        return self

    def _fixed_parameters(self) -> dict[str, Any]:
        """The parameters that have shaped the sketch. The others only matter to a read."""
        return {"size": self.size}

    def _check_unchanged(self) -> None:
        for name, value in self._fixed.items():
            if getattr(self, name) != value:
                raise ValueError(
                    f"{name} has changed from {value!r} to {getattr(self, name)!r}, but the rows "
                    "so far were sketched with the old value. Set it back, or call fit."
                )

    def _updated(self, sketch: Sketch | None, views: tuple[Any, ...], empty: Sketch) -> Sketch:
        """The sketch after a batch. ``sketch`` is None for the first."""
        return (sketch or empty).update(*views)

    def _attributes(self) -> dict[str, Any]:
        check_is_fitted(self)
        if self.sketch_.n_samples < 2:
            raise NotEnoughRowsError("It takes at least 2 rows. Call partial_fit with more.")
        if not self._known:
            self._known.update(self._read())
        return self._known

    def _checked(self, x: Any) -> Any:
        self._attributes()
        return validate_data(self, x, reset=False, **ARRAYS)

    def _array(self, tensor: Tensor, length: int | None = None) -> Array:
        """In the sketch's dtype, with zeros to make its last axis ``length`` long."""
        missing = 0 if length is None else length - tensor.shape[-1]
        return torch.nn.functional.pad(tensor, (0, missing)).to(self.sketch_.dtype).numpy()

    def _check_size(self, count: int, widths: list[int]) -> None:
        if self.size is not None and max(widths) > EXACT_UP_TO and count > self.size:
            raise ValueError(
                f"n_components={count} exceeds size={self.size}, the directions that are kept of "
                f"more than {EXACT_UP_TO:,} features. Raise size, or pass size=None to be exact."
            )


def affine(
    rows: Any, weights: Array, before: Array | None = None, after: Array | None = None
) -> Array:
    """``(rows - before) @ weights + after``, for sparse rows too, a chunk at a time."""
    # Copies, as joblib may have made the attributes read-only.
    dtype = np.result_type(rows.dtype, np.float32)
    factors, shift, offset = (
        None if one is None else torch.from_numpy(np.array(one, dtype))
        for one in (weights.T, before, after)
    )
    assert factors is not None
    return apply("X", rows, factors, shift, offset).numpy()
