"""Metrics of second moments for torchmetrics, and so for Lightning's ``self.log``."""

from torchsketch.torchmetrics._base import SketchMetric
from torchsketch.torchmetrics._metrics import EffectiveRank, FrechetDistance, LinearCKA

__all__ = ["EffectiveRank", "FrechetDistance", "LinearCKA", "SketchMetric"]
