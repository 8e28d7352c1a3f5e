"""Build a sketch or a head from a saved state."""

from collections.abc import Mapping
from typing import Any

from torchsketch.heads._affine import LinearHead
from torchsketch.heads._cca import CCAHead
from torchsketch.heads._frozen import Head, head_from_state
from torchsketch.heads._gaussian import GaussianHead
from torchsketch.heads._pca import PCAHead
from torchsketch.heads._pls import PLSHead
from torchsketch.heads._subspace_pass import Refinement
from torchsketch.monitors._layers import LayerSketch
from torchsketch.online._cca import OnlineCCA
from torchsketch.online._probe import OnlineProbe
from torchsketch.sketches._cooccurring import CooccurringDirections, SparseCooccurringDirections
from torchsketch.sketches._exact import ExactProduct
from torchsketch.sketches._frequent import FrequentDirections, SparseFrequentDirections
from torchsketch.sketches._joint import JointDirections, SparseJointDirections
from torchsketch.sketches._moment_sketch import MomentSketch
from torchsketch.sketches._projection import CountSketch, RandomProjection
from torchsketch.sketches._sampling import RowSampling
from torchsketch.stream import _format
from torchsketch.stream._sketch import sketch_from_state

_CLASSES: tuple[Any, ...] = (
    MomentSketch,
    ExactProduct,
    FrequentDirections,
    CooccurringDirections,
    JointDirections,
    SparseFrequentDirections,
    SparseCooccurringDirections,
    SparseJointDirections,
    RowSampling,
    RandomProjection,
    CountSketch,
    PCAHead,
    PLSHead,
    CCAHead,
    LinearHead,
    Refinement,
    OnlineCCA,
    OnlineProbe,
    LayerSketch,
    GaussianHead,
)


def from_state_dict(state: Mapping[str, Any]) -> Any:
    """The sketch or head whose ``state_dict()`` is ``state``, on the device of its tensors.

    Example:
        >>> import torch, torchsketch as ts
        >>> state = ts.FrequentDirections(4).update(torch.randn(10, 6)).state_dict()
        >>> ts.from_state_dict(state).n_samples
        10
    """
    name = _format.saved_class(state)
    for cls in _CLASSES:
        if cls.__name__ == name:
            if issubclass(cls, Head):
                return head_from_state(cls, state)
            return sketch_from_state(cls, state)
    raise ValueError(
        f"The state is of class {name!r}, which this release does not have. Upgrade "
        "torchsketch-cod, or if the class is your own, build it and call load_state_dict."
    )
