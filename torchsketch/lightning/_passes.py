"""Passes: the two ways to improve a callback's head by also running over the window's rows.

A pass's state is a sketch, which the window holds, merges and saves. A pass with no state is idle
until the next window. ``template`` is an empty sketch with the settings of the window's own.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torchsketch as ts
from torchsketch import Sketch
from torchsketch.capture.rows._pairing import StepRows
from torchsketch.heads._subspace_pass import Refinement
from torchsketch.inputs._matrices import is_sparse
from torchsketch.online._base import online_like
from torchsketch.online._cca import SIZE_PER_COMPONENT

# These come from the rows so far, as when features collapse, so they must not end a run.
DATA_ERRORS = (ts.RankError, ts.NotEnoughRowsError)


class OnlinePass:
    """A pass whose state is an online head.

    Args:
        kind: ``OnlineCCA`` or ``OnlineProbe``.
        keywords: Its settings, beside those of the window's sketch.
        components: The ``k`` of CCA, unless the keywords have one.
        takes_sparse: Whether to learn from sparse rows too, which makes each step's rows dense.
    """

    def __init__(
        self, kind: type, keywords: Mapping[str, Any], components: int, *, takes_sparse: bool
    ) -> None:
        self._kind, self._keywords, self._components = kind, keywords, components
        self._takes_sparse = takes_sparse
        self._is_logistic = keywords.get("loss", "squared") != "squared"  # which no sketch can give

    def resume(self, saved: Sketch | None, template: Sketch) -> Sketch:
        """Return the online head to go on with: ``saved`` if its settings suit, or a new one."""
        empty = self._new_online_head(template)
        if saved is None:
            return empty
        # A saved head that differs only in these settings finishes its window as it began.
        free = ["buffer_rows", "detrend", "size"]
        free += ["ridge"] * (empty._settings["ridge"] == "auto")
        began = {name: saved._settings.get(name) for name in free}
        alike = {**saved._settings, **began} == {**empty._settings, **began}
        return saved if alike else empty

    def start(
        self, last: Sketch | None, sketch: Sketch, template: Sketch, head: Callable[[], Any]
    ) -> Sketch:
        """Return an empty online head for a new window, whatever the last window held."""
        return self._new_online_head(template)

    def update(self, state: Any, rows: StepRows) -> None:
        """Add a step's rows to the online head ``state``, unless the sketch's head is exact."""
        if not self._takes_sparse and any(map(is_sparse, rows.values())):
            return
        if state._improves_on_sketch((rows["x"].shape[1], rows["y"].shape[1])):
            state.update(**rows)

    def head(self, state: Any, sketch: Sketch, fit: Callable[[], Any]) -> Any:
        """Return the online head, or ``fit()`` while the sketch's own head is the better one."""
        if self._is_logistic:
            return state.head()
        # After a resume with other settings the state has missed rows. That it must have seen
        # most of them to beat the sketch's head is a judgement.
        if state.n_samples > sketch.n_samples / 2 and state._has_caught_up():
            with suppress(*DATA_ERRORS):
                return state.head()
        return fit()

    def _new_online_head(self, template: Sketch) -> Sketch:
        """An online head with no rows, and with the settings of the sketch ``template``."""
        keywords = {"size": template.size, **self._keywords}
        if self._is_logistic and template.size is None:
            del keywords["size"]
        if self._kind is ts.OnlineCCA:
            k = keywords.setdefault("k", self._components)
            keywords["size"] = template.size and max(template.size, SIZE_PER_COMPONENT * k)
            keywords["detrend"] = template._settings.get("detrend", False)
        return online_like(template, self._kind, **keywords)


class ErasurePass(OnlinePass):
    """A pass whose state is an online probe, by which the eraser makes a smaller edit."""

    def head(self, state: Any, sketch: Sketch, fit: Callable[[], Any]) -> Any:
        return ts.erase(sketch, probe=super().head(state, sketch, lambda: None))


class RefinementPass:
    """The pass of ``refine=True``, whose state is one iteration of ``ts.refine``."""

    def resume(self, saved: Sketch | None, template: Sketch) -> Sketch | None:
        return saved if isinstance(saved, Refinement) else None  # it may be an online head's

    def start(
        self, last: Any, sketch: Sketch, template: Sketch, head: Callable[[], Any]
    ) -> Sketch | None:
        """Return a new window's state, given the last window's state, sketch and ``head()``."""
        fitted = head()
        with suppress(*DATA_ERRORS):
            # The last pass is of no use once the head's rank or its settings have changed.
            if last is not None and last.solves(fitted):
                return last.advance(sketch)
            if Refinement.can_improve(fitted, sketch):
                return Refinement.start(fitted, sketch)
        return None

    def update(self, state: Sketch, rows: StepRows) -> None:
        state.update(**rows)

    def head(self, state: Any, sketch: Sketch, fit: Callable[[], Any]) -> Any:
        """Return the refined head, or the sketch's own ``fit()`` if ``state`` cannot give it."""
        unrefined = fit()
        with suppress(*DATA_ERRORS):  # as early in a pass
            if state.solves(unrefined):
                return state.head()
        return unrefined


Pass = OnlinePass | RefinementPass
