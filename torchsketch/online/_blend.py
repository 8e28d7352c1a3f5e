"""The shares in which an online probe blends its candidate heads, fitted on held-out rows.

This is stacking. A few numbers are fitted, so a few hundred rows are enough.
"""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import softplus

Loss = Literal["squared", "cross_entropy", "binary_cross_entropy"]

_PRIOR_ROWS = 4  # what the default is worth, which matters only if hardly a row is wrong
_MOST_ITERATIONS, _TOLERANCE = 50, 1e-9  # of Newton's method, which usually takes under ten


def inverse_link(loss: Loss, outputs: Tensor, dim: int) -> Tensor:
    """Turn a head's ``outputs`` into estimates of y, by any softmax along ``dim`` or sigmoid."""
    if loss == "squared":
        return outputs
    return outputs.softmax(dim) if loss == "cross_entropy" else outputs.sigmoid()


@dataclass(frozen=True, eq=False)
class Blend:
    """The loss of ``baseline + outputs @ shares`` on held-out rows, all in float64."""

    loss: Loss
    outputs: Tensor  # (rows, targets, heads)
    baseline: Tensor  # (targets,): what a head with no features gives
    targets: Tensor
    weights: Tensor  # of the rows, adding up to 1
    penalty: Tensor  # (heads, heads): a quadratic form in the shares, half of which is added

    def shares(self, default: Tensor) -> Tensor:
        """Choose the heads' shares: the ``default``, moved as far as the rows contradict it.

        The score statistic averages the number of heads if the default is right. Up to twice that,
        which is Akaike's criterion, nothing moves.
        """
        gradients = self._gradients(default)
        total, variance = gradients.sum(0), gradients.T @ gradients
        if self.loss != "squared":  # a small sample may lack the rare errors that the model expects
            expected = replace(self, weights=self.weights.square(), penalty=0 * self.penalty)
            variance = (variance + expected._hessian(default)) / 2
        statistic = float(total @ _pinv_solve(variance, total))
        if not statistic > (chance := 2 * len(default)):
            return default
        return default.lerp(self._minimise(default), 1 - (chance / statistic) ** 2)

    def shares_for_accuracy(self, default: Tensor) -> Tensor:
        """Choose the shares of least-squares classifiers, whose least error is not most accurate.

        The predictions are judged as logits, at the temperature that suits them. Those shares then
        move towards the least-squares ones, in eighths, until no head from the moments alone has
        less squared error. There must be no penalty.
        """
        logits = self.outputs + self.baseline[:, None]
        classifier = replace(self, loss="cross_entropy", outputs=logits, baseline=0 * self.baseline)
        alone = replace(classifier, outputs=logits @ default[:, None], penalty=self.penalty[:1, :1])
        found = classifier.shares(default * alone._minimise(default.new_zeros(1)))
        found, safe = found / found.sum(), self.shares(default)
        least = min(map(self._loss_at, torch.diag(torch.ones_like(default))[1:]))
        path = (found.lerp(safe, eighths / 8) for eighths in range(8))
        return next((one for one in path if self._loss_at(one) <= least), safe)

    def _minimise(self, default: Tensor) -> Tensor:
        """The best shares by Newton's method. A few rows' worth of ``default`` keep them finite."""
        prior = self._predict(default)
        part = _PRIOR_ROWS * float(self.weights.square().sum())
        smooth = replace(self, targets=self.targets.lerp(prior, part / (1 + part)))
        shares = 0 * default  # where no row is saturated
        for _ in range(_MOST_ITERATIONS):
            gradient, value = smooth._gradients(shares).sum(0), smooth._loss_at(shares)
            step = _pinv_solve(smooth._hessian(shares), gradient)
            while (gain := float(gradient @ step)) > _TOLERANCE * value:
                if smooth._loss_at(shares - step) < value:
                    break
                step = step / 2
            if not gain > _TOLERANCE * value:
                break
            shares = shares - step
        return shares

    def _loss_at(self, shares: Tensor) -> float:
        """The weighted loss of the blend with these ``shares``, plus the penalty."""
        found = self.outputs @ shares + self.baseline
        if self.loss == "squared":
            losses = (found - self.targets).square() / 2
        elif self.loss == "cross_entropy":
            losses = -self.targets * found.log_softmax(1)
        else:
            losses = softplus(found) - self.targets * found
        return float(self.weights @ losses.sum(1) + shares @ (self.penalty @ shares) / 2)

    def _predict(self, shares: Tensor) -> Tensor:
        """The blend's estimates of the held-out rows' targets."""
        return inverse_link(self.loss, self.outputs @ shares + self.baseline, 1)

    def _gradients(self, shares: Tensor) -> Tensor:
        """Each row's part of the gradient, as ``(rows, heads)``."""
        errors = self._predict(shares) - self.targets
        own = (errors[:, None] @ self.outputs)[:, 0] + self.penalty @ shares
        return own * self.weights[:, None]

    def _hessian(self, shares: Tensor) -> Tensor:
        outputs, curvatures = self.outputs, self.weights[:, None]
        found = self._predict(shares)
        if self.loss == "cross_entropy":
            outputs, curvatures = outputs - found[:, None] @ outputs, curvatures * found
        elif self.loss == "binary_cross_entropy":
            curvatures = curvatures * found * (1 - found)
        rows = (outputs * curvatures.sqrt()[..., None]).flatten(0, 1)
        return rows.T @ rows + self.penalty


def _pinv_solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """Solve a symmetric system by pseudo-inverse, as it is singular if heads are equal or 0."""
    return torch.linalg.pinv(matrix, rtol=1e-10, hermitian=True) @ vector
