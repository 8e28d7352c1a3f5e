"""What a careful user gets offline, with all the rows at hand and settings by cross-validation.

Nearly constant features are dropped. The settings are the penalty, and whether to standardise the
rest. Logistic regression is scikit-learn's. The other models are dense float64 formulas, which
share one eigendecomposition among all penalties. A test holds them to scikit-learn's.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from itertools import product

import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from torch import Tensor

from benchmarks._conditions import Case
from benchmarks._real_features import CLASSES, Features

K = 4  # the components of CCA
PENALTIES = (100.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5)
LOGISTIC_PENALTIES = (1.0, 0.1, 1e-2, 1e-3, 1e-4)

Model = Callable[..., Tensor]


def one_hot(labels: Tensor) -> Tensor:
    return torch.eye(CLASSES)[labels]


def bits(labels: Tensor) -> Tensor:
    """Three binary labels for each row, each of which is a set of classes."""
    return (labels[:, None] >> torch.arange(3) & 1).float()


def accuracy(model: Model, rows: Features) -> float:
    return float((model(rows.x).argmax(1) == rows.labels).double().mean())


def bit_accuracy(model: Model, rows: Features) -> float:
    return float(((model(rows.x) > 0) == bits(rows.labels)).double().mean())


def r2(model: Model, rows: Features) -> float:
    return float(1 - (rows.y - model(rows.x)).square().mean(0).sum() / rows.y.var(0, False).sum())


def correlation(model: Model, rows: Features) -> float:
    x, y = (scores - scores.mean(0) for scores in model(rows.x, rows.y))
    return float(torch.cosine_similarity(x.double(), y.double(), dim=0, eps=1e-300).mean())


def detection(model: Model, rows: Features) -> float:
    """How well a distance tells rows from copies with every 16th feature from another: the AUC."""
    mixed = rows.x.clone()
    mixed[:, ::16] = rows.x[:, ::16].roll(len(mixed) // 2, 0)
    distances = torch.cat([model(rows.x), model(mixed)])
    return float(roc_auc_score(torch.arange(len(distances)) >= len(mixed), distances))


SCORES = {
    "ridge classifier": accuracy,
    "ridge regression": r2,
    "lda": accuracy,
    "cca": correlation,
    "gaussian": detection,
    "logistic": accuracy,
    "multilabel": bit_accuracy,
}


class View:
    """A view, centred and scaled to a median variance of 1, and its principal axes."""

    def __init__(self, rows: Tensor, shares: Tensor, standardise: bool) -> None:
        self.mean = shares @ rows.double()
        spreads = (shares @ (rows - self.mean).square()).sqrt()
        varies = spreads > 1e-12 * self.mean.abs()
        typical = spreads[varies].median()
        varies &= spreads > 1e-6 * typical
        self.units = (spreads if standardise else typical).reciprocal().where(varies, 0)
        weighted = self.scaled(rows) * shares.sqrt()[:, None]
        if len(rows) < rows.shape[1]:
            _, roots, axes = torch.linalg.svd(weighted, full_matrices=False)
            self.values, self.axes = roots.square(), axes.T
        else:
            values, self.axes = torch.linalg.eigh(weighted.T @ weighted)
            self.values = values.clamp_min(0)
        self._shared = weighted.mul_(shares.sqrt()[:, None])
        self.squares = cache(self._squares)

    def scaled(self, rows: Tensor) -> Tensor:
        return (rows - self.mean) * self.units

    def cross(self, targets: Tensor) -> Tensor:
        """The covariance of the scores on the axes with the ``targets`` of the fitted rows."""
        return self.axes.T @ (self._shared.T @ targets.double())

    def _squares(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The rows' squared scores on the axes, and their squared lengths outside those."""
        inside = ((scaled := self.scaled(rows)) @ self.axes).square()
        return inside, scaled.square().sum(1) - inside.sum(1)

    def linear(self, coefficients: Tensor, bias: Tensor | float = 0.0) -> Model:
        weights = self.axes @ coefficients
        return lambda rows: self.scaled(rows) @ weights + bias


class Offline:
    """Each kind of model of some rows. Every method takes the penalty, and gives a function."""

    def __init__(self, rows: Features, weight: Tensor, standardise: bool) -> None:
        self._rows, self._standardise = rows, standardise
        self._shares = weight.double() / weight.double().sum()
        self._x = View(rows.x, self._shares, standardise)
        self._solvers: dict[object, LogisticRegression] = {}

    def model(self, head: str, penalty: float) -> Model:
        return getattr(self, head.replace(" ", "_"))(penalty)

    def ridge_classifier(self, penalty: float) -> Model:
        return self._ridge(self._class_cross, self._priors, penalty)

    def ridge_regression(self, penalty: float) -> Model:
        return self._ridge(self._view_cross, self._shares @ self._rows.y.double(), penalty)

    def lda(self, penalty: float) -> Model:
        """The covariance within the classes is the total less a low-rank term, so Woodbury's."""
        cross, priors = self._class_cross, self._priors.clamp_min(1e-30)
        solved = cross / (self._x.values + penalty)[:, None]
        weights = torch.linalg.solve(priors.diag() - cross.T @ solved, solved, left=False)
        return self._x.linear(weights, priors.log() - (weights * cross / priors).sum(0) / 2)

    def cca(self, penalty: float) -> Model:
        x, y = ((view.values + penalty).rsqrt()[:, None] for view in (self._x, self._y))
        cross = (self._view_cross * self._y.units) @ self._y.axes
        left, _, right = torch.linalg.svd(x * cross * y.T, full_matrices=False)
        first, second = self._x.linear(x * left[:, :K]), self._y.linear(y * right[:K].T)
        return lambda x, y: (first(x), second(y))

    def gaussian(self, penalty: float) -> Model:
        def distances(rows: Tensor) -> Tensor:
            inside, outside = self._x.squares(rows)
            return inside @ (self._x.values + penalty).reciprocal() + outside / penalty

        return distances

    def validated(self, head: str, penalty: float, rows: Features) -> float:
        """The score to choose by. A Gaussian has no labels, so its score is its likelihood."""
        if head != "gaussian":
            return SCORES[head](self.model(head, penalty), rows)
        values, units = self._x.values, self._x.units[self._x.units > 0]
        logdet = (values + penalty).log().sum() + (len(units) - len(values)) * math.log(penalty)
        return float(2 * units.log().sum() - logdet - self.gaussian(penalty)(rows.x).mean())

    def logistic(self, penalty: float) -> Model:
        solver = self._fitted("classes", self._rows.labels, penalty)
        weights, bias = torch.zeros(CLASSES, len(self._x.mean)), torch.full((CLASSES,), -1e9)
        weights[solver.classes_] = torch.tensor(solver.coef_).float()
        bias[solver.classes_] = torch.tensor(solver.intercept_).float()
        return lambda rows: self._x.scaled(rows).float() @ weights.T + bias

    def multilabel(self, penalty: float) -> Model:
        solvers = [self._fitted(*one, penalty) for one in enumerate(bits(self._rows.labels).T)]
        weights = torch.cat([torch.tensor(one.coef_).float() for one in solvers])
        bias = torch.cat([torch.tensor(one.intercept_).float() for one in solvers])
        return lambda rows: self._x.scaled(rows).float() @ weights.T + bias

    def _ridge(self, cross: Tensor, mean: Tensor, penalty: float) -> Model:
        return self._x.linear(cross / (self._x.values + penalty)[:, None], mean)

    def _fitted(self, name: object, labels: Tensor, penalty: float) -> LogisticRegression:
        """Each fit starts from the one before it, for the same labels."""
        solver = self._solvers.setdefault(name, LogisticRegression(warm_start=True, max_iter=300))
        solver.set_params(C=1 / penalty / len(labels))
        return solver.fit(self._scaled, labels.numpy(), (self._shares * len(labels)).numpy())

    @cached_property
    def _scaled(self) -> object:
        return self._x.scaled(self._rows.x).float().numpy()

    @cached_property
    def _y(self) -> View:
        return View(self._rows.y, self._shares, self._standardise)

    @cached_property
    def _priors(self) -> Tensor:
        return self._shares @ one_hot(self._rows.labels).double()

    @cached_property
    def _class_cross(self) -> Tensor:
        return self._x.cross(one_hot(self._rows.labels))

    @cached_property
    def _view_cross(self) -> Tensor:
        return self._x.cross(self._rows.y)


def references(case: Case, heads: tuple[str, ...] = tuple(SCORES)) -> dict[str, float]:
    """Each head's score on the new rows, with the settings that the fitted rows choose."""
    rows = case.fitted
    weight = torch.ones(len(rows.x)) if case.weight is None else case.weight
    if len(rows.x) <= CLASSES:  # nothing can be held out
        chosen = dict.fromkeys(heads, (False, 1.0))
    else:
        chosen = _cross_validated(rows, weight, heads)
    fits = {one: Offline(rows, weight, one) for one in {setting[0] for setting in chosen.values()}}
    return {
        head: SCORES[head](fits[standardise].model(head, penalty), case.new)
        for head, (standardise, penalty) in chosen.items()
    }


def _cross_validated(rows: Features, weight: Tensor, heads: tuple[str, ...]) -> dict[str, tuple]:
    totals: dict[str, dict[tuple[bool, float], float]] = {head: {} for head in heads}
    for held, standardise in product(_folds(rows), (False, True)):
        fit, scored = Offline(rows.rows(~held), weight[~held], standardise), rows.rows(held)
        # A careful user has seen the huge rows, and does not let them decide a score.
        lengths = scored.x.norm(dim=1)
        scored = scored.rows(lengths < 100 * lengths.median())
        for head, total in totals.items():
            is_slow, found = head in ("logistic", "multilabel"), []
            for penalty in LOGISTIC_PENALTIES if is_slow else PENALTIES:
                found.append(fit.validated(head, penalty, scored))
                total[standardise, penalty] = total.get((standardise, penalty), 0) + found[-1]
                if is_slow and len(rows.x) > 500 and found[-1] < max(found):
                    break  # past the peak, where the fits are the slowest
    return {head: max(total, key=total.__getitem__) for head, total in totals.items()}


def _folds(rows: Features) -> Iterator[Tensor]:
    """Five stratified folds, or of over 500 rows just the first."""
    places = rows.labels.argsort(stable=True).argsort()
    return (places % 5 == fold for fold in range(1 if len(places) > 500 else 5))
