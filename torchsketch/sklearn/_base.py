"""The base of the scikit-learn estimators."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from torchsketch import MomentSketch, NotEnoughRowsError, RankError, Sketch
from torchsketch.heads._affine import apply_affine
from torchsketch.inputs._tables import Array

if TYPE_CHECKING:
    from typing_extensions import Self

ARRAY_CHECKS: dict[str, Any] = {"accept_sparse": "csr", "dtype": (np.float64, np.float32)}
EXACT_UP_TO = 2048  # MomentSketch's default


class _RankAttributeError(RankError, AttributeError):
    """A fitted attribute cannot be computed from the rows so far, so ``hasattr`` is False."""


class SketchEstimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, ABC):  # type: ignore[misc]
    """Feeds batches to a sketch, and computes the fitted attributes from it on first use."""

    size: int | None
    sketch_: Sketch
    _fixed: dict[str, Any]  # the parameters with which the rows so far were sketched
    _known: dict[str, Any]  # the fitted attributes, or nothing until they are asked for

    @abstractmethod
    def _validate_batch(self, x: Any, y: Any, *, first: bool, min_rows: int) -> tuple[Any, ...]:
        """Check a batch as scikit-learn does, and return an array for each view."""

    def _make_sketch(self, widths: list[int]) -> Sketch:
        """Check the parameters, note those for the next read, and return an empty sketch."""
        return MomentSketch(self.size, exact_up_to=EXACT_UP_TO)

    @abstractmethod
    def _compute_attributes(self) -> dict[str, Any]:
        """Compute the fitted attributes from the sketch, by name."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Forget any earlier rows, and fit on these in one pass."""
        self.__dict__.pop("sketch_", None)
        self._add_batch(X, y, min_rows=2)._fitted_attributes()
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Take in a batch. The fitted attributes are computed when they are next asked for."""
        return self._add_batch(X, y, min_rows=1)

    def __getattr__(self, name: str) -> Any:
        if name.endswith("_") and not name.startswith("_") and "sketch_" in vars(self):
            # scikit-learn asks for this one in every batch, and no read should come of that.
            unread = name == "feature_names_in_" or self.sketch_.n_samples < 2
            try:
                found = {} if unread else self._fitted_attributes()
            except RankError as error:
                raise _RankAttributeError(f"{name} is unavailable. {error}", error.limit) from error
            if name in found:
                return found[name]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        """The usual names, and the fitted attributes that ``__getattr__`` supplies."""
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

    def _add_batch(self, x: Any, y: Any, *, min_rows: int) -> Self:
        first = not self.__sklearn_is_fitted__()
        views = self._validate_batch(x, y, first=first, min_rows=min_rows)
        if not first:
            self._check_parameters_unchanged()
        empty = self._make_sketch([one.shape[1] for one in views])
        # A copy, so that no shallow copy of the estimator changes along with it.
        self.sketch_ = self._update_sketch(None if first else self.sketch_.clone(), views, empty)
        self._fixed = self._fixed_parameters()
        self.n_samples_seen_ = self.sketch_.n_samples
        self._known = {}
        return self

    def _fixed_parameters(self) -> dict[str, Any]:
        """The parameters that shape the sketch, and so must not change between batches."""
        return {"size": self.size}

    def _check_parameters_unchanged(self) -> None:
        for name, value in self._fixed.items():
            if getattr(self, name) != value:
                raise ValueError(
                    f"{name} has changed from {value!r} to {getattr(self, name)!r}, but the rows "
                    "so far were sketched with the old value. Set it back, or call fit."
                )

    def _update_sketch(
        self, sketch: Sketch | None, views: tuple[Any, ...], empty: Sketch
    ) -> Sketch:
        """Add a batch to ``sketch``, or to ``empty`` if there is none yet, and return it."""
        return (empty if sketch is None else sketch).update(*views)

    def _fitted_attributes(self) -> dict[str, Any]:
        """The fitted attributes by name, computed once per batch. It raises if not yet fitted."""
        check_is_fitted(self)
        if self.sketch_.n_samples < 2:
            raise NotEnoughRowsError("It takes at least 2 rows. Call partial_fit with more.")
        if not self._known:
            self._known.update(self._compute_attributes())
        return self._known

    def _validate_rows(self, x: Any) -> Any:
        """Check that the estimator is fitted and that ``x`` suits it, and return it as an array."""
        self._fitted_attributes()
        return validate_data(self, x, reset=False, **ARRAY_CHECKS)

    def _to_numpy(self, tensor: Tensor, length: int | None = None) -> Array:
        """Convert ``tensor`` to the sketch's dtype, and pad its last axis to ``length``."""
        missing = 0 if length is None else length - tensor.shape[-1]
        return torch.nn.functional.pad(tensor, (0, missing)).to(self.sketch_.dtype).numpy()

    def _is_sketched(self, widths: Sequence[int]) -> bool:
        """Whether views of these widths are too wide to be kept exactly."""
        return self.size is not None and max(widths) > EXACT_UP_TO

    def _check_fits_size(self, n_components: int, widths: list[int]) -> None:
        """Raise if the views are sketched with fewer directions than ``n_components``."""
        if self._is_sketched(widths) and n_components > cast(int, self.size):
            raise ValueError(
                f"{n_components=} exceeds size={self.size}, the directions that are kept of "
                f"more than {EXACT_UP_TO:,} features. Raise size, or pass size=None to be exact."
            )


def affine_map(
    rows: Any, weights: Array, mean: Array | None = None, offset: Array | None = None
) -> Array:
    """``(rows - mean) @ weights + offset``, for sparse rows too, a chunk at a time."""
    # Copies, as joblib may have made the attributes read-only.
    dtype = np.result_type(rows.dtype, np.float32)
    factors, shift, bias = (
        None if one is None else torch.from_numpy(np.array(one, dtype))
        for one in (weights.T, mean, offset)
    )
    assert factors is not None
    return apply_affine("X", rows, factors, shift, bias).numpy()
