"""Every head under every hard condition, beside what a careful user gets offline.

python -m benchmarks.hard_features [--kinds pixels ...] [--conditions plain ...] [--heads lda ...]

A cell is our score less the reference's, in points, or for CCA in percent of the reference. The
references take about half an hour, and are cached.
"""

import argparse
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from sklearn.exceptions import ConvergenceWarning

import torchsketch as ts
from benchmarks._conditions import CONDITIONS, Case
from benchmarks._fashion import CACHE
from benchmarks._offline import SCORES, K, bits, one_hot, references
from benchmarks._real_features import KINDS, Features
from benchmarks._tools import table

FITTED = 5000
REORDERED = ("late_class", "sorted_classes")  # which an offline fit cannot tell from plain rows
TOLERANCE, BEHIND_SKETCH = 2.0, 1.0  # in points

# The head that is read from a MomentSketch, and the online form that the callback prefers.
READS = {
    "ridge classifier": ts.linear_probe,
    "ridge regression": ts.linear_probe,
    "lda": ts.lda,
    "cca": partial(ts.cca, k=K),
    "gaussian": ts.gaussian,
    "logistic": ts.lda,
}
ONLINE = {
    "ridge classifier": ts.OnlineProbe,
    "ridge regression": ts.OnlineProbe,
    "cca": partial(ts.OnlineCCA, K),
    "logistic": partial(ts.OnlineProbe, loss="cross_entropy"),
    "multilabel": partial(ts.OnlineProbe, loss="binary_cross_entropy"),
}


class Cell(NamedTuple):
    gap: float  # to the reference
    warned: tuple[str, ...]
    remedied: float | None  # the gap after doing as a warning says, if the first is too wide
    lead: float | None  # of an online head over the sketch's own

    @property
    def is_close(self) -> bool:
        return self.gap >= -TOLERANCE

    @property
    def holds(self) -> bool:
        """Whether the head is close, or warns with a remedy that makes it so."""
        return self.is_close or (self.remedied is not None and self.remedied >= -TOLERANCE)

    @property
    def keeps_up(self) -> bool:
        return self.lead is None or self.lead >= -BEHIND_SKETCH

    def __str__(self) -> str:
        gap = f"{self.gap:+.1f}" if self.holds else f"**{self.gap:+.1f}**"
        remedied = "" if self.remedied is None else f" to {self.remedied:+.1f}"
        behind = "" if self.keeps_up else f" ({self.lead:+.1f} on the sketch's)"
        return gap + " warned" * bool(self.warned) + remedied + behind


def case_of(features: Features, condition: str, fitted: int = FITTED) -> Case:
    torch.manual_seed(0)
    return CONDITIONS[condition](features.rows(slice(fitted)), features.rows(slice(fitted, None)))


def cells(case: Case, expected: dict[str, float], **settings: Any) -> dict[str, Cell]:
    """A row of the table, for the heads that have an ``expected`` score and enough rows."""
    ours, found = Heads(case, settings), {}
    for head, reference in expected.items():
        unit = 100 / abs(reference) if head == "cca" else 100
        try:
            score, warned = ours.scored(head)
        except ts.NotEnoughRowsError:
            continue
        gap, remedied, lead = unit * (score - reference), None, None
        other, last, advice = ours, gap, warned
        for _ in range(2):  # one remedy may bring another warning to light
            if last >= -TOLERANCE or (other := other.remedied(advice)) is None:
                break
            better, advice = other.scored(head)
            last = remedied = unit * (better - reference)
        if ours.is_online(head) and head in READS and len(case.fitted.x) > 10:
            lead = unit * (score - ours.scored(head, online=False)[0])
        found[head] = Cell(gap, warned, remedied, lead)
    return found


class Heads:
    """The heads of one case, as the callback sets them up."""

    def __init__(self, case: Case, settings: dict[str, Any]) -> None:
        self._case, self._settings = case, settings
        self._sketch = cache(lambda targets: self._fed(ts.MomentSketch(**settings), targets))

    def is_online(self, head: str) -> bool:
        is_wide = self._case.fitted.x.shape[1] > self._settings.get("exact_up_to", 2048)
        return head in ONLINE and (is_wide or head in ("logistic", "multilabel"))

    def scored(
        self, head: str, ridge: Any = "auto", *, online: bool = True
    ) -> tuple[float, tuple[str, ...]]:
        """The head's score on the new rows, and the warnings that fitting it gave."""
        targets = {"ridge regression": "y", "cca": "y", "multilabel": "bits"}.get(head, "classes")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ts.SketchWarning)
            if online and self.is_online(head):
                fitted = self._fed(ONLINE[head](**self._settings, ridge=ridge), targets).head()
            else:
                fitted = READS[head](self._sketch(targets), ridge=ridge)
        models = {"cca": lambda x, y: (fitted.x(x), fitted.y(y))}
        model = fitted.mahalanobis if head == "gaussian" else models.get(head, fitted)
        return SCORES[head](model, self._case.new), tuple(str(one.message) for one in caught)

    def remedied(self, warned: Sequence[str]) -> "Heads | None":
        """The heads after doing as the warnings say, or None if they name no remedy."""
        case, settings, text = self._case, self._settings, " ".join(warned)
        if "weight of 0" in text:
            lengths = case.fitted.x.norm(dim=1)
            case = case._replace(weight=(lengths < 10 * lengths.median()).float())
        if "Clip the weights" in text:
            case = case._replace(weight=case.weight.clamp_max(case.weight.quantile(0.9)))
        if "Shuffle" in text:
            case = case._replace(fitted=case.fitted.rows(torch.randperm(len(case.fitted.x))))
        if "MomentSketch(None" in text or "size=None" in text:
            settings = {**settings, "exact_up_to": case.fitted.x.shape[1]}
        if "Choose a ridge on held-out rows" in text:
            return Validated(case, settings)
        is_same = case is self._case and settings is self._settings
        return None if is_same else type(self)(case, settings)

    def _fed(self, sketch: Any, targets: str) -> Any:
        (x, y, labels), weight = self._case.fitted, self._case.weight
        y = {"y": y, "classes": one_hot(labels), "bits": bits(labels)}[targets]
        for rows in torch.arange(len(x)).split(256):
            sketch.update(x[rows], y[rows], weight=None if weight is None else weight[rows])
        return sketch


class Validated(Heads):
    """The heads with a ridge that a fifth of the fitted rows choose."""

    def scored(self, head: str, ridge: Any = None, *, online: bool = True) -> tuple[float, tuple]:
        (rows, _, weight), held = self._case, torch.arange(len(self._case.fitted.x)) % 5 == 0
        trial = Heads(Case(rows.rows(~held), rows.rows(held), weight[~held]), self._settings)
        best = max((1e-3, 1e-2, 0.1, 1.0), key=lambda one: trial.scored(head, one)[0])
        return super().scored(head, best)


def cached_references(name: str, compute: Callable[[], dict[str, float]]) -> dict[str, float]:
    if not (path := CACHE / f"reference-{name}.json").exists():
        warnings.simplefilter("ignore", ConvergenceWarning)  # of the smallest penalties
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def summary(every: dict[str, list[Cell]]) -> Iterator[list[object]]:
    for head, found in {**every, "All": [one for each in every.values() for one in each]}.items():
        close, held = sum(one.is_close for one in found), sum(one.holds for one in found)
        median = torch.tensor([one.gap for one in found]).median()
        needless = sum(one.is_close and bool(one.warned) for one in found)
        behind = sum(not one.keeps_up for one in found)
        lost = len(found) - held
        yield [head, len(found), f"{median:+.1f}", close, held - close, lost, needless, behind]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, choices in {"kinds": KINDS, "conditions": CONDITIONS, "heads": SCORES}.items():
        parser.add_argument(f"--{name}", nargs="+", choices=list(choices), default=list(choices))
    chosen = parser.parse_args()
    every: dict[str, list[Cell]] = {head: [] for head in chosen.heads}

    def rows(kind: str) -> Iterator[list[object]]:
        features = KINDS[kind]()
        for condition in chosen.conditions:
            case = case_of(features, condition)
            name = f"{kind}-{'plain' if condition in REORDERED else condition}"
            expected = cached_references(name, partial(references, case))
            found = cells(case, {head: expected[head] for head in chosen.heads})
            for head, cell in found.items():
                every[head].append(cell)
            yield [condition, *(found.get(head, "refused") for head in chosen.heads)]

    for kind in chosen.kinds:
        table([kind, *chosen.heads], rows(kind))
    counts = ["Close", "Remedied", "Lost", "Warned though close", "Behind the sketch's"]
    table(["Head", "Cells", "Median gap", *counts], summary(every))


if __name__ == "__main__":
    main()
