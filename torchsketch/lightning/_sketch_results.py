"""What ``SketchCallback`` makes of a read: heads, metrics, held-out scores and pictures."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Trainer

from torchsketch import Sketch
from torchsketch.capture._pairing import StepRows
from torchsketch.heads._covariances import shared_reads
from torchsketch.lightning import _figures, _logging
from torchsketch.lightning._heads_and_metrics import HeadsAndMetrics
from torchsketch.lightning._held_out import HeldOutScores
from torchsketch.lightning._results import Results
from torchsketch.lightning._warnings import OnceWarner
from torchsketch.lightning._window import Pooled
from torchsketch.stream._sketch import settings

_AVERAGERS = {"WeightAveraging", "StochasticWeightAveraging"}  # Lightning ships each class twice


class SketchResults(Results):
    def __init__(
        self,
        asked: HeadsAndMetrics,
        plots: tuple[str, ...],
        warner: OnceWarner,
        *,
        refine: bool | str,
    ) -> None:
        self._asked, self._plots, self._warner = asked, plots, warner
        self.refines, self._online = refine is True, refine == "online"
        self._heads: dict[str, Any] | None = None  # fitted when first asked for
        self._scores: HeldOutScores | None = None
        self._validated: set[str] = set()  # the names of all validation scores so far

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_heads": None}  # a user's own heads may not pickle

    @property
    def heads(self) -> dict[str, Any]:
        if self._heads is None:
            self._heads = self._asked.heads(self.latest)
        return self._heads

    def _measure(self) -> dict[str, float]:
        return self._asked.metrics(self.latest.sketch)

    def publish(self, pooled: Pooled) -> None:
        super().publish(pooled)
        self._heads = None

    def check(self, sketch: Sketch) -> None:
        self._asked.require(sketch.blocks, "A MomentSketch holds them all.")

    def start_training(self, trainer: Trainer) -> None:
        kinds = {cls.__name__ for one in vars(trainer)["callbacks"] for cls in type(one).__mro__}
        if self._asked.has_heads and (averagers := kinds & _AVERAGERS):
            self._warner.warn(
                "averaging",
                f"its heads are fitted on the live weights' features, but {averagers.pop()} puts "
                "averaged weights in their place for evaluation and after the fit. Heads and "
                "scores do not carry over. Fit them on the averaged weights, with stage='validate' "
                "or with stage='predict' after the fit.",
            )

    def online_heads(self, sketch: Sketch) -> Mapping[str, Sketch]:
        return self._asked.online_heads(sketch) if self._online else {}

    @shared_reads()
    def next_passes(self, pooled: Pooled) -> Mapping[str, Sketch]:
        heads = self.heads if pooled is self.latest else self._asked.heads(pooled)
        return self._asked.next_passes(pooled, heads)

    @shared_reads()
    def start_scoring(self, trainer: Trainer, *, restored: bool) -> None:
        skip_nonfinite = settings(self.latest.sketch)["nonfinite"] == "skip"
        self._scores = HeldOutScores(self.heads, skip_nonfinite=skip_nonfinite)
        if trainer.state.fn == "fit":  # computed now, while the heads' factors exist
            self._metrics = self.metrics
        self.scoring = bool(self._scores.heads)
        if self.scoring and trainer.state.fn != "fit" and trainer.ckpt_path and not restored:
            self.scoring = False
            self._warner.warn(
                "weights",
                f"{trainer.ckpt_path} restored the model but not the callback, so the heads "
                "belong to other weights and are not scored.",
            )

    def score(self, rows: StepRows, loader: int | None) -> None:
        assert self._scores is not None
        self._scores.update(rows, loader)

    @shared_reads()
    def log(self, trainer: Trainer, stage: str, *, read: bool, in_loop: bool) -> None:
        scores = self._scores if self.scoring else None
        self._scores, self.scoring = None, False
        if scores is None and not read:
            return
        values = {}
        if scores is not None:
            if scores.pool(trainer.world_size):
                self._warner.warn(
                    f"scores in {stage}",
                    f"cannot score the heads on a batch of stage {stage!r}. It holds NaN, inf or a "
                    "label that is no class. Give such rows weight 0, or build the sketch with "
                    "nonfinite='skip'.",
                )
            values = scores.scalars("val" if stage == "validate" else stage)
        if read:
            if self._logged is self.latest and scores is None:
                return  # the validation run after the last batch has said it all
            self._logged = self.latest
            if stage == "validate":
                values = self._with_lost_heads(values)
            values |= self.metrics
        heads = self.heads  # fitted now, so that errors and warnings come during the run
        _logging.scalars(trainer, self._warner.name, values, in_loop=in_loop)
        if self._plots:
            images = _figures.draw(self._plots, self.latest.sketch, heads, scores)
            _logging.images(trainer, self._warner, images)

    def _with_lost_heads(self, scores: Mapping[str, float]) -> dict[str, float]:
        """Validation scores, with 0 for each head that had one and can no longer be fitted.

        A monitor would otherwise go on reading its last good score.
        """
        self._validated.update(scores)
        fitted = tuple(f"val_{name}_" for name in self.heads)
        lost = sorted(name for name in self._validated if not name.startswith(fitted))
        return {**dict.fromkeys(lost, 0.0), **scores}
