"""Sketch a model's features while a Lightning ``Trainer`` runs it."""

from torchsketch.capture._sources import Batch, Layer, Output
from torchsketch.lightning._callback import SketchCallback
from torchsketch.lightning._similarity import SimilarityCallback

__all__ = ["Batch", "Layer", "Output", "SimilarityCallback", "SketchCallback"]
