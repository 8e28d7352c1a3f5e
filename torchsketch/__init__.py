"""Small, mergeable sketches of covariances and cross-covariances, with certified error.

The public interface is the names in ``__all__`` of this module and of its modules ``metrics``,
``lightning``, ``torchmetrics``, ``sklearn`` and ``plot``. The last four are imported on request.
"""

from torchsketch import metrics
from torchsketch._cur import CUR, cur
from torchsketch._errors import NotEnoughRowsError, RankError, SketchWarning
from torchsketch._loading import from_state_dict
from torchsketch.capture._recorder import Recorder
from torchsketch.capture._sources import Batch, Layer, Output
from torchsketch.distributed import all_reduce
from torchsketch.estimate import Estimate
from torchsketch.heads._affine import LinearHead, Projection
from torchsketch.heads._cca import CCAHead, cca
from torchsketch.heads._eraser import EraserHead, erase
from torchsketch.heads._frozen import Head
from torchsketch.heads._gaussian import GaussianHead, gaussian
from torchsketch.heads._held_out import cross_validate
from torchsketch.heads._lda import LDAHead, lda
from torchsketch.heads._multiview import MultiviewCCAHead, multiview_cca
from torchsketch.heads._pca import PCAHead, pca
from torchsketch.heads._pls import PLSHead, pls
from torchsketch.heads._pls_regression import pls_regression
from torchsketch.heads._probe import linear_probe
from torchsketch.heads._procrustes import procrustes
from torchsketch.heads._refine import refine
from torchsketch.monitors._layers import LayerSketch
from torchsketch.online._cca import OnlineCCA
from torchsketch.online._probe import OnlineProbe
from torchsketch.sketches._directions import (
    CooccurringDirections,
    FrequentDirections,
    JointDirections,
    SparseCooccurringDirections,
    SparseFrequentDirections,
    SparseJointDirections,
    approx_matmul,
)
from torchsketch.sketches._exact import ExactProduct
from torchsketch.sketches._moment_sketch import MomentSketch
from torchsketch.sketches._randomised import CountSketch, RandomProjection, RowSampling
from torchsketch.stream._sketch import Sketch
from torchsketch.tracking._tracker import Tracker

__version__ = "1.3.0"

__all__ = [
    "CUR",
    "Batch",
    "CCAHead",
    "CooccurringDirections",
    "CountSketch",
    "EraserHead",
    "Estimate",
    "ExactProduct",
    "FrequentDirections",
    "GaussianHead",
    "Head",
    "JointDirections",
    "LDAHead",
    "Layer",
    "LayerSketch",
    "LinearHead",
    "MomentSketch",
    "MultiviewCCAHead",
    "NotEnoughRowsError",
    "OnlineCCA",
    "OnlineProbe",
    "Output",
    "PCAHead",
    "PLSHead",
    "Projection",
    "RandomProjection",
    "RankError",
    "Recorder",
    "RowSampling",
    "Sketch",
    "SketchWarning",
    "SparseCooccurringDirections",
    "SparseFrequentDirections",
    "SparseJointDirections",
    "Tracker",
    "all_reduce",
    "approx_matmul",
    "cca",
    "cross_validate",
    "cur",
    "erase",
    "from_state_dict",
    "gaussian",
    "lda",
    "linear_probe",
    "metrics",
    "multiview_cca",
    "pca",
    "pls",
    "pls_regression",
    "procrustes",
    "refine",
]
