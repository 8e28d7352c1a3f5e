"""Number the steps of an epoch, also where a step takes ``dataloader_iter`` and draws batches."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

from lightning.pytorch import LightningModule

from torchsketch.capture._sources import Layer

_METHODS = {"train": "training_step", "validate": "validation_step"}


class Steps:
    """One stage's steps. Beside ``dataloader_iter``, Lightning's hooks count batches, and late."""

    def __init__(self, model: LightningModule, stage: str, sources: Iterable[object]) -> None:
        method = getattr(model, _METHODS.get(stage, f"{stage}_step"))
        self._draws = "dataloader_iter" in inspect.signature(method).parameters
        self._calls = {source.call for source in sources if isinstance(source, Layer)}
        self.restart()

    def restart(self) -> None:
        self._count, self._last_batch = 0, -1

    def number(self, index: int) -> int:
        """That of the step under way, from the ``index`` given to a hook."""
        return self._count if self._draws else index

    def finish(self, batch: Any, index: int) -> Any:
        """End the step, and return its batch if that pairs with its layers' calls."""
        drawn = index - self._last_batch if index > self._last_batch else index + 1
        self._count, self._last_batch = self._count + 1, index
        paired = not self._draws or drawn == 1 or self._calls == {drawn - 1}
        return batch if paired else _LastOfSeveral(drawn)


class _LastOfSeveral(Mapping[Any, Any]):
    """Stands in for the batch, so that only a source that looks at it fails."""

    def __init__(self, drawn: int) -> None:
        self._drawn = drawn

    def _refuse(self, *_: object) -> NoReturn:
        raise ValueError(
            f"The step drew {self._drawn} batches from `dataloader_iter`, and Lightning passes on "
            "only the last, which need not pair with the other sources. Return the tensors from "
            "the step and use Output(...) in place of Batch(...)."
        )

    __getitem__ = __getattr__ = __iter__ = __len__ = _refuse
