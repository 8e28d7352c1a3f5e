"""The ways in which ``hard_features`` makes real features hard."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks._real_features import CLASSES, Features


class Case(NamedTuple):
    fitted: Features
    new: Features  # the rows that a head is scored on
    weight: Tensor | None = None


def plain(fitted: Features, new: Features) -> Case:
    return Case(fitted, new)


def near_dead(fitted: Features, new: Features) -> Case:
    """Three features of each view have 1e-8 of the median spread, and new rows noise of 1e-4."""

    def changed(old: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
        spread, factors = _spread(old), torch.ones(old.shape[1])
        strongest = old.std(0).topk(3)
        factors[strongest.indices] = 1e-8 * spread / strongest.values
        return old * factors, later * factors + 1e-4 * spread * torch.randn_like(later)

    return _on_views(changed, fitted, new)


def mixed_units(fitted: Features, new: Features) -> Case:
    """Each feature is multiplied by exp(2·randn)."""

    def changed(old: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
        factors = (2 * torch.randn(old.shape[1])).exp()
        return old * factors, later * factors

    return _on_views(changed, fitted, new)


def huge_rows_one_way(fitted: Features, new: Features) -> Case:
    """One fitted row of x in 200 is moved by 300 times the median length, all in one direction."""
    return Case(fitted._replace(x=_with_huge_rows(fitted.x, torch.randn_like(fitted.x[:1]))), new)


def huge_rows_many_ways(fitted: Features, new: Features) -> Case:
    """The same, with a direction for each."""
    directions = torch.randn_like(fitted.x[100::200])
    return Case(fitted._replace(x=_with_huge_rows(fitted.x, directions)), new)


def sparse_codes(fitted: Features, new: Features) -> Case:
    """x becomes its 16 largest scores on as many random directions as it has features."""
    mean, directions = fitted.x.mean(0), torch.randn(fitted.x.shape[1], fitted.x.shape[1])

    def coded(rows: Features) -> Features:
        scores = (rows.x - mean) @ directions
        top = scores.topk(16)
        return rows._replace(x=torch.zeros_like(scores).scatter_(1, top.indices, top.values))

    return Case(coded(fitted), coded(new))


def factors_and_noise(fitted: Features, new: Features) -> Case:
    """x keeps its 40 leading components, and gains noise with twice their variance."""
    mean, basis = fitted.x.mean(0), torch.pca_lowrank(fitted.x, 40)[2]
    noise = (2 * (fitted.x @ basis).var(0).sum() / len(basis)).sqrt()
    views = ((rows.x - mean) @ basis @ basis.T for rows in (fitted, new))
    old, later = (view + noise * torch.randn_like(view) for view in views)
    return Case(fitted._replace(x=old), new._replace(x=later))


def fifty_rows(fitted: Features, new: Features) -> Case:
    return Case(_first_of_classes(fitted, torch.full((CLASSES,), 50 // CLASSES)), new)


def one_row_a_class(fitted: Features, new: Features) -> Case:
    return Case(_first_of_classes(fitted, torch.ones(CLASSES)), new)


def long_tail(fitted: Features, new: Features) -> Case:
    """Each class has at most 0.6 of the rows of the one before it. New rows are as they were."""
    counts = (fitted.labels == 0).sum() * 0.6 ** torch.arange(CLASSES)
    return Case(_first_of_classes(fitted, counts.clamp_min(3)), new)


def late_class(fitted: Features, new: Features) -> Case:
    """The rows of one class all come in the last fifth."""
    times = torch.linspace(0, 1, len(fitted.x))
    return Case(fitted.rows(times.where(fitted.labels != 3, 0.8 + times / 5).argsort()), new)


def sorted_classes(fitted: Features, new: Features) -> Case:
    return Case(fitted.rows(fitted.labels.argsort(stable=True)), new)


def log_normal_weights(fitted: Features, new: Features) -> Case:
    """The weights are exp(2·randn)."""
    return Case(fitted, new, (2 * torch.randn(len(fitted.x))).exp())


def new_rows_in_float16(fitted: Features, new: Features) -> Case:
    return Case(fitted, new._replace(x=new.x.half().float(), y=new.y.half().float()))


def large_mean(fitted: Features, new: Features) -> Case:
    """Every feature is moved by 1,000 times the median spread."""
    return _on_views(lambda *both: [one + 1000 * _spread(both[0]) for one in both], fitted, new)


def copied_features(fitted: Features, new: Features) -> Case:
    """The last third of each view is copies of its first eight features."""

    def changed(*both: Tensor) -> list[Tensor]:
        columns = torch.arange(width := both[0].shape[1])
        return [one[:, columns.where(columns < width * 2 // 3, columns % 8)] for one in both]

    return _on_views(changed, fitted, new)


CONDITIONS: dict[str, Callable[[Features, Features], Case]] = {
    one.__name__: one
    for one in (
        *(plain, near_dead, mixed_units, huge_rows_one_way, huge_rows_many_ways, sparse_codes),
        *(factors_and_noise, fifty_rows, one_row_a_class, long_tail, late_class, sorted_classes),
        *(log_normal_weights, new_rows_in_float16, large_mean, copied_features),
    )
}


def _on_views(change: Callable, fitted: Features, new: Features) -> Case:
    (x, new_x), (y, new_y) = change(fitted.x, new.x), change(fitted.y, new.y)
    return Case(fitted._replace(x=x, y=y), new._replace(x=new_x, y=new_y))


def _spread(view: Tensor) -> Tensor:
    spreads = view.std(0)
    return spreads[spreads > 0].median()


def _with_huge_rows(x: Tensor, directions: Tensor) -> Tensor:
    moved = x.clone()
    moved[100::200] += 300 * x.norm(dim=1).median() * torch.nn.functional.normalize(directions)
    return moved


def _first_of_classes(rows: Features, counts: Tensor) -> Features:
    """The first ``counts[c]`` rows of each class c, shuffled."""
    places = torch.eye(CLASSES)[rows.labels].cumsum(0).gather(1, rows.labels[:, None])[:, 0]
    kept = (places <= counts[rows.labels]).nonzero()[:, 0]
    return rows.rows(kept[torch.randperm(len(kept))])
