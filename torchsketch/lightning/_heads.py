"""Fit the heads and compute the metrics of a ``SketchCallback``, with or without refinement."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Literal, NamedTuple

import torch

import torchsketch as ts
from torchsketch import Sketch, _arguments
from torchsketch._errors import WarnOnce, up_to_rank
from torchsketch.capture._pairing import StepRows
from torchsketch.heads._covariances import covariances, shared_reads
from torchsketch.heads._subspace_pass import Refinement
from torchsketch.lightning._window import Pass, WindowState
from torchsketch.online._base import online_like

Reader = str | Callable[[Sketch], Any]  # a head or a metric, as the user gives it
Readers = str | Sequence[Reader] | Mapping[str, Reader]

# These come from the rows so far, as when features collapse, so they must not end a run.
_DATA_ERRORS = (ts.RankError, ts.NotEnoughRowsError)


class _Spec(NamedTuple):
    """How to compute one head or metric from a sketch."""

    function: Callable[..., Any]
    blocks: tuple[str, ...] = ()  # those that it is known to need
    k_block: str | None = None  # if it takes `components` as its `k`, the block that k is a rank of

    def unwrapped(self) -> tuple[Callable[..., Any], Mapping[str, Any]]:
        """The function under any ``partial`` of keywords, and those keywords."""
        if isinstance(self.function, partial) and not self.function.args:
            return self.function.func, self.function.keywords
        return self.function, {}


_HEADS = {
    "pca": _Spec(ts.pca, ("xx",), "xx"),
    "gaussian": _Spec(ts.gaussian, ("xx",)),
    "pls": _Spec(ts.pls, ("xy",), "xy"),
    "cca": _Spec(ts.cca, ("xx", "xy", "yy"), "xy"),
    "linear_probe": _Spec(ts.linear_probe, ("xx", "xy")),
    "pls_regression": _Spec(ts.pls_regression, ("xx", "xy"), "xy"),
    "lda": _Spec(ts.lda, ("xx", "xy")),
    "multiview_cca": _Spec(ts.multiview_cca, ("xx",), "xx"),
}
_TAKE_A_RIDGE = (ts.cca, ts.linear_probe, ts.gaussian)  # which is "auto" if they are named
_METRICS = {
    "total_variance": _Spec(ts.metrics.total_variance),
    "top_eigenvalues": _Spec(ts.metrics.top_eigenvalues, ("xx",), "xx"),
    "stable_rank": _Spec(ts.metrics.stable_rank, ("xx",)),
    "effective_rank": _Spec(ts.metrics.effective_rank, ("xx",)),
    "linear_cka": _Spec(ts.metrics.linear_cka, ("xx", "xy", "yy")),
    "svcca": _Spec(ts.metrics.svcca, ("xx", "xy", "yy")),
    "relative_error_bound": _Spec(ts.metrics.relative_error_bound),
}


class HeadsAndMetrics:
    """The heads and metrics that a callback was configured with.

    Attributes:
        passes: The passes that ``refine`` asks for, by the name of their head.
    """

    def __init__(
        self,
        heads: Readers,
        metrics: Readers,
        components: int,
        refine: bool | Literal["online"],
        warn: WarnOnce,
    ) -> None:
        self._heads = _parse("head", heads, _HEADS)
        self._metrics = _parse("metric", metrics, _METRICS)
        self._components = _arguments.integer("components", components)
        self._warn = warn
        self.passes: dict[str, Pass] = {}
        for name, spec in self._heads.items():
            if refine is True:
                self.passes[name] = _RefinementPass()
            elif refine == "online" and _OnlinePass.supports(spec):
                self.passes[name] = _OnlinePass(spec, self._components)

    @property
    def has_heads(self) -> bool:
        return bool(self._heads)

    @property
    def may_detrend(self) -> bool:
        """Whether a head of a single view may leave a drift out: any but PCA and a Gaussian."""
        return any(one.unwrapped()[0] not in (ts.pca, ts.gaussian) for one in self._heads.values())

    @property
    def needs_tail(self) -> bool:
        functions = (spec.unwrapped()[0] for spec in self._metrics.values())
        return any(one in (ts.metrics.effective_rank, ts.metrics.linear_cka) for one in functions)

    def require(self, blocks: Collection[str], remedy: str) -> None:
        """Raise if a head or a metric needs a block that is not among ``blocks``."""
        for name, spec in [*self._heads.items(), *self._metrics.items()]:
            if not set(spec.blocks) <= set(blocks):
                raise ValueError(
                    f"{name!r} needs the blocks {spec.blocks}, but the sketch holds only "
                    f"{tuple(blocks)}. {remedy}"
                )

    def heads(self, window: WindowState) -> dict[str, Any]:
        """Fit the heads. One that the rows cannot support is left out, with a warning."""
        return self._compute_all(self._heads, window.sketch, window.passes)

    def metrics(self, sketch: Sketch) -> dict[str, float]:
        """Compute the metrics, likewise. A vector gives ``name_0``, ``name_1`` and so on."""
        scalars = {}
        for name, value in self._compute_all(self._metrics, sketch, {}).items():
            try:
                values = torch.as_tensor(value)
            except (RuntimeError, TypeError) as error:
                raise TypeError(
                    f"The metric {name!r} must return a number or a tensor, got {value!r}."
                ) from error
            if values.ndim == 0:
                scalars[name] = float(value)
            else:
                scalars |= {f"{name}_{i}": one for i, one in enumerate(values.flatten().tolist())}
        return scalars

    @shared_reads()
    def _compute_all(
        self, specs: Mapping[str, _Spec], sketch: Sketch, states: Mapping[str, Sketch]
    ) -> dict[str, Any]:
        results = {}
        for name, spec in specs.items() if sketch.n_samples else ():
            compute = partial(self._compute, name, spec, sketch)
            try:
                if name in states:
                    results[name] = self.passes[name].head(states[name], sketch, compute)
                else:
                    results[name] = compute()
            except _DATA_ERRORS as error:
                self._warn(f"skipped {name}", f"{name!r} is left out of this read. {error}")
        return results

    def _compute(self, name: str, spec: _Spec, sketch: Sketch) -> Any:
        """One head or metric, with fewer than ``components`` if the rank allows no more."""
        if (block := spec.k_block) is None:
            return spec.function(sketch.clone())  # a user's function may change its argument

        def fit(k: int) -> Any:
            result = spec.function(sketch, k)
            if "size" not in self._warn.topics and (resolved := _resolved(sketch, block, k)) < k:
                self._warn_of_size(name, sketch, f"has only {resolved} above its error bound")
            return result

        def on_retry(error: ts.RankError) -> None:
            if error.limit == sketch.size:
                self._warn_of_size(name, sketch, f"holds only {error.limit}")
            else:
                self._warn("rank", f"{name!r} has fewer than `components`. {error}")

        return up_to_rank(fit, self._components, on_retry)

    def _warn_of_size(self, name: str, sketch: Sketch, shortfall: str) -> None:
        self._warn(
            "size",
            f"{name!r} asks for {self._components} components, but with size={sketch.size} the "
            f"sketch {shortfall}. Raise `size` or lower `components`.",
        )


class _OnlinePass:
    """The :class:`Pass` of ``refine="online"``, whose state is an online head."""

    def __init__(self, spec: _Spec, components: int) -> None:
        self._spec, self._components = spec, components

    @staticmethod
    def supports(spec: _Spec) -> bool:
        function, keywords = spec.unwrapped()
        if function is ts.cca:
            return keywords.keys() <= {"ridge", "k"}
        return function is ts.linear_probe and keywords.keys() <= {"ridge"}

    def resume(self, saved: Sketch | None, template: Sketch) -> Sketch:
        empty = self._empty(template)
        if saved is None:
            return empty
        # A window that was saved without these goes on as it began.
        automatic = empty._settings["ridge"] == "auto"
        free = ("buffer_rows", "detrend", "ridge")[: 2 + automatic]
        began = {name: saved._settings.get(name) for name in free}
        alike = {**saved._settings, **began} == {**empty._settings, **began}
        return saved if alike else empty

    def start(
        self, last: Sketch | None, sketch: Sketch, template: Sketch, head: Callable[[], Any]
    ) -> Sketch:
        return self._empty(template)

    def update(self, state: Any, rows: StepRows) -> None:
        # On narrow views the sketch's own head is exact, and there is nothing to learn.
        if state._learns((rows["x"].shape[1], rows["y"].shape[1])):
            state.update(**rows)

    def head(self, state: Any, sketch: Sketch, fit: Callable[[], Any]) -> Any:
        # After a resume with other settings the state has missed rows. That it must have seen
        # most of them to beat the sketch's head is a judgement.
        if state.n_samples > sketch.n_samples / 2 and state._has_caught_up():
            with suppress(*_DATA_ERRORS):
                return state.head()
        return fit()

    def _empty(self, template: Sketch) -> Sketch:
        function, keywords = self._spec.unwrapped()
        if function is ts.linear_probe:
            return online_like(template, ts.OnlineProbe, **keywords)
        k = min(self._components, template.size or self._components)
        detrend = template._settings.get("detrend", False)
        return online_like(template, ts.OnlineCCA, **{"k": k, "detrend": detrend, **keywords})


class _RefinementPass:
    """The :class:`Pass` of ``refine=True``, whose state is one iteration of ``ts.refine``."""

    def resume(self, saved: Sketch | None, template: Sketch) -> Sketch | None:
        return saved if isinstance(saved, Refinement) else None  # it may be an online head's

    def start(
        self, last: Any, sketch: Sketch, template: Sketch, head: Callable[[], Any]
    ) -> Sketch | None:
        fitted = head()
        with suppress(*_DATA_ERRORS):
            # The last pass is of no use once the head's rank or its settings have changed.
            if last is not None and last.solves(fitted):
                return last.advance(sketch)
            if Refinement.can_improve(fitted, sketch):
                return Refinement.start(fitted, sketch)
        return None

    def update(self, state: Sketch, rows: StepRows) -> None:
        state.update(**rows)

    def head(self, state: Any, sketch: Sketch, fit: Callable[[], Any]) -> Any:
        unrefined = fit()
        with suppress(*_DATA_ERRORS):  # as early in a pass
            if state.solves(unrefined):
                return state.head()
        return unrefined


def _resolved(sketch: Sketch, block: str, k: int) -> int:
    """How many of the block's top ``k`` singular values are above its error bound."""
    with covariances(sketch) as read:
        bound = read.block(block).error_bound
        return int((read.triples(block, k)[1] > bound).sum()) if bound else k


def _parse(kind: str, readers: Readers, builtins: Mapping[str, _Spec]) -> dict[str, _Spec]:
    """Validate the ``heads`` or ``metrics`` argument, and give each entry a name."""
    if isinstance(readers, Mapping):
        pairs = list(readers.items())
    else:
        listed = [readers] if isinstance(readers, str) or callable(readers) else readers
        pairs = [(_name(reader) or f"{kind}_{i}", reader) for i, reader in enumerate(listed)]
    specs = {}
    for name, reader in pairs:
        if name in specs:
            raise ValueError(f"Two {kind}s are called {name!r}. Name them by passing a dict.")
        if callable(reader):
            specs[name] = _spec_of(reader, builtins.values())
        elif reader == "multiview_cca":
            raise ValueError("Give the views' widths: partial(ts.multiview_cca, widths=[...]).")
        elif isinstance(reader, str) and reader in builtins:
            spec = builtins[reader]
            auto = spec._replace(function=partial(spec.function, ridge="auto"))
            specs[name] = auto if spec.function in _TAKE_A_RIDGE else spec
        else:
            raise ValueError(
                f"Unknown {kind} {reader!r}. Pass a function of a sketch, or one of "
                f"{list(builtins)}."
            )
    return specs


def _spec_of(function: Callable[..., Any], builtins: Collection[_Spec]) -> _Spec:
    """Recognise a built-in function, or a ``partial`` of one that still lacks its ``k``."""
    inner, keywords = _Spec(function).unwrapped()
    for builtin in builtins:
        if function is builtin.function:
            return builtin
        if inner is builtin.function and builtin.k_block and "k" not in keywords:
            if keywords.get("view") == "y":
                return _Spec(function, ("yy",), "yy")
            return builtin._replace(function=function)
    return _Spec(function)


def _name(reader: Reader) -> str | None:
    if isinstance(reader, str):
        return reader
    name = getattr(getattr(reader, "func", reader), "__name__", "")  # `func` unwraps a partial
    return name if name.isidentifier() else None
