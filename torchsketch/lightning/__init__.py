"""Sketch a model's features while a Lightning ``Trainer`` runs it."""

from torchsketch.capture._sources import Batch, Layer, Output
from torchsketch.lightning._similarity_callback import SimilarityCallback
from torchsketch.lightning._sketch_callback import SketchCallback
from torchsketch.lightning._tracker_callback import TrackerCallback

__all__ = ["Batch", "Layer", "Output", "SimilarityCallback", "SketchCallback", "TrackerCallback"]
