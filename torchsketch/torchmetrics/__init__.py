"""Monitors and recall as metrics for torchmetrics, and so for Lightning's ``self.log``."""

from torchsketch.torchmetrics._base import SketchMetric
from torchsketch.torchmetrics._metrics import EffectiveRank, FrechetDistance, LinearCKA
from torchsketch.torchmetrics._recall import PairRecall

__all__ = ["EffectiveRank", "FrechetDistance", "LinearCKA", "PairRecall", "SketchMetric"]
