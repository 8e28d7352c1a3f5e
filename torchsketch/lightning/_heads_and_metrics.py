"""Fit the heads and compute the metrics that the callback was asked for."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch

import torchsketch as ts
from torchsketch import _arguments
from torchsketch.heads._covariances import covariances, shared_reads
from torchsketch.heads._subspace_pass import Refinement
from torchsketch.lightning._warnings import OnceWarner
from torchsketch.lightning._window import Pooled
from torchsketch.online._base import Online, online_like

Reader = str | Callable[[ts.Sketch], Any]
Readers = str | Sequence[Reader] | Mapping[str, Reader]

# Both are facts about the rows so far, such as collapsed features. They must not end a run.
_TOO_LITTLE = (ts.RankError, ts.NotEnoughRowsError)


class _Builtin(NamedTuple):
    function: Callable[..., Any]
    blocks: tuple[str, ...]  # those it needs
    ranked: str | None = None  # the block whose top `components` directions it takes


_HEADS = {
    "pca": _Builtin(ts.pca, ("xx",), "xx"),
    "gaussian": _Builtin(ts.gaussian, ("xx",)),
    "pls": _Builtin(ts.pls, ("xy",), "xy"),
    "cca": _Builtin(ts.cca, ("xx", "xy", "yy"), "xy"),
    "linear_probe": _Builtin(ts.linear_probe, ("xx", "xy")),
    "pls_regression": _Builtin(ts.pls_regression, ("xx", "xy"), "xy"),
}
_METRICS = {
    "total_variance": _Builtin(ts.metrics.total_variance, ()),
    "top_eigenvalues": _Builtin(ts.metrics.top_eigenvalues, ("xx",), "xx"),
    "stable_rank": _Builtin(ts.metrics.stable_rank, ("xx",)),
    "effective_rank": _Builtin(ts.metrics.effective_rank, ("xx",)),
    "linear_cka": _Builtin(ts.metrics.linear_cka, ("xx", "xy", "yy")),
    "svcca": _Builtin(ts.metrics.svcca, ("xx", "xy", "yy")),
    "relative_error_bound": _Builtin(ts.metrics.relative_error_bound, ()),
}


class HeadsAndMetrics:
    def __init__(
        self, heads: Readers, metrics: Readers, components: int, warner: OnceWarner
    ) -> None:
        self._heads = _by_name("head", heads, _HEADS)
        self._metrics = _by_name("metric", metrics, _METRICS)
        self._components = _arguments.integer("components", components)
        self._warner = warner

    @property
    def has_heads(self) -> bool:
        return bool(self._heads)

    @property
    def needs_tail(self) -> bool:
        functions = (
            getattr(one, "function", getattr(one, "func", None)) for one in self._metrics.values()
        )
        return any(one in (ts.metrics.effective_rank, ts.metrics.linear_cka) for one in functions)

    def require(self, blocks: Collection[str], remedy: str) -> None:
        """Refuse, ahead of the first read, whatever needs a block that will not be there."""
        for name, reader in [*self._heads.items(), *self._metrics.items()]:
            if isinstance(reader, _Builtin) and not set(reader.blocks) <= set(blocks):
                raise ValueError(
                    f"{name!r} needs the blocks {reader.blocks}, but the sketch holds only "
                    f"{tuple(blocks)}. {remedy}"
                )

    @shared_reads()
    def heads(self, pooled: Pooled) -> dict[str, Any]:
        learned = {}
        for name, one in pooled.passes.items():
            # Not one that began later than the sketch, as after a resume from other settings.
            if isinstance(one, Online) and one.n_samples > pooled.sketch.n_samples / 2:
                with suppress(*_TOO_LITTLE):  # the sketch's own head stands in, or says why not
                    learned[name] = one.head()
        others = {name: reader for name, reader in self._heads.items() if name not in learned}
        heads = self._read(others, pooled.sketch)
        for name, one in pooled.passes.items():
            with suppress(*_TOO_LITTLE):  # early in a pass, likewise
                if isinstance(one, Refinement) and one.solves(heads.get(name)):
                    heads[name] = one.head()
        heads |= learned
        return {name: heads[name] for name in self._heads if name in heads}

    def online_heads(self, sketch: ts.Sketch) -> dict[str, ts.Sketch]:
        """For each head that can be learned, an empty learner with the settings of ``sketch``."""
        found: dict[str, ts.Sketch] = {}
        for name, reader in self._heads.items():
            function, arguments = _function_and_keywords(reader)
            if arguments.keys() <= {"ridge"} and function is ts.linear_probe:
                found[name] = online_like(sketch, ts.OnlineProbe, **arguments)
            elif arguments.keys() <= {"ridge", "k"} and function is ts.cca:
                k = min(self._components, sketch.size or self._components)
                found[name] = online_like(sketch, ts.OnlineCCA, **{"k": k, **arguments})
        return found

    @shared_reads()
    def metrics(self, sketch: ts.Sketch) -> dict[str, float]:
        scalars = {}
        for name, value in self._read(self._metrics, sketch).items():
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

    def next_passes(self, pooled: Pooled, heads: Mapping[str, Any]) -> dict[str, Refinement]:
        """The refinement passes for the window after ``pooled``, which gave ``heads``."""
        passes = {}
        for name, head in heads.items():
            with suppress(*_TOO_LITTLE):  # this head sits the window out
                # A pass is of no use once the rank or, after a resume, the settings have changed.
                if isinstance(last := pooled.passes.get(name), Refinement) and last.solves(head):
                    passes[name] = last.advance(pooled.sketch)
                elif Refinement.can_improve(head, pooled.sketch):
                    passes[name] = Refinement.start(head, pooled.sketch)
        return passes

    def _read(self, readers: Mapping[str, Any], sketch: ts.Sketch) -> dict[str, Any]:
        results = {}
        for name, reader in readers.items() if sketch.n_samples else ():
            try:
                results[name] = self._read_one(name, reader, sketch, self._components)
            except _TOO_LITTLE as error:
                self._warner.warn(f"skipped {name}", f"{name!r} is left out of this read. {error}")
        return results

    def _read_one(self, name: str, reader: Any, sketch: ts.Sketch, k: int) -> Any:
        block = reader.ranked if isinstance(reader, _Builtin) else None
        try:
            result = _call(reader, sketch, k)
        except ts.RankError as error:
            if block is None or not 0 < error.limit < k:
                raise
            if error.limit == sketch.size:
                self._warn_of_size(name, sketch, f"holds only {error.limit}")
            else:
                self._warner.warn("rank", f"{name!r} has fewer than `components`. {error}")
            return self._read_one(name, reader, sketch, error.limit)
        if block is not None and not self._warner.given("size"):
            with covariances(sketch) as read:
                bound = read.block(block).error_bound
                resolved = int((read.triples(block, k)[1] > bound).sum()) if bound else k
            if resolved < k:
                self._warn_of_size(name, sketch, f"has only {resolved} above its error bound")
        return result

    def _warn_of_size(self, name: str, sketch: ts.Sketch, shortfall: str) -> None:
        self._warner.warn(
            "size",
            f"{name!r} asks for {self._components} components, but with size={sketch.size} the "
            f"sketch {shortfall}. Raise `size` or lower `components`.",
        )


def _call(reader: Any, sketch: ts.Sketch, k: int) -> Any:
    if not isinstance(reader, _Builtin):
        return reader(sketch.clone())  # a user's function may do anything to its argument
    return reader.function(sketch, k) if reader.ranked else reader.function(sketch)


def _function_and_keywords(reader: Any) -> tuple[Any, Mapping[str, Any]]:
    if isinstance(reader, partial) and not reader.args:
        return reader.func, reader.keywords
    return reader.function if isinstance(reader, _Builtin) else None, {}


def _by_name(kind: str, readers: Readers, builtins: Mapping[str, _Builtin]) -> dict[str, Any]:
    if isinstance(readers, Mapping):
        pairs = list(readers.items())
    else:
        listed = [readers] if isinstance(readers, str) or callable(readers) else readers
        pairs = [(_name(reader) or f"{kind}_{i}", reader) for i, reader in enumerate(listed)]
    named: dict[str, Any] = {}
    for name, reader in pairs:
        if name in named:
            raise ValueError(f"Two {kind}s are called {name!r}. Name them by passing a dict.")
        if not callable(reader) and not (isinstance(reader, str) and reader in builtins):
            raise ValueError(
                f"Unknown {kind} {reader!r}. Pass a function of a sketch, or one of "
                f"{list(builtins)}."
            )
        same = (one for key, one in builtins.items() if reader in (key, one.function))
        named[name] = next(same, reader)  # so ts.cca itself gets `components`, as "cca" does
    return named


def _name(reader: Reader) -> str | None:
    if isinstance(reader, str):
        return reader
    name = getattr(getattr(reader, "func", reader), "__name__", "")  # `func` unwraps a partial
    return name if name.isidentifier() else None
