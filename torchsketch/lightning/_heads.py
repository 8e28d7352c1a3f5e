"""Fit the heads and compute the metrics of a ``SketchCallback``."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, NoReturn

import torch

import torchsketch as ts
from torchsketch import Sketch, _arguments
from torchsketch._errors import WarnOnce, up_to_rank
from torchsketch.heads._covariances import covariances, shared_reads
from torchsketch.heads._residuals import relative_errors, residuals, size_warnings_to
from torchsketch.lightning._passes import DATA_ERRORS, OnlinePass, RefinementPass
from torchsketch.lightning._window import Pass, WindowState, by_layer, of_layer
from torchsketch.monitors._lidar import check_views
from torchsketch.stream._sketch import snapshot

Reader = str | Callable[[Sketch], Any]  # a head or a metric, as the user gives it
Readers = str | Sequence[Reader] | Mapping[str, Reader]
Refine = bool | Literal["auto", "online"]


class _Spec(NamedTuple):
    """How to compute one head or metric from a sketch."""

    function: Callable[..., Any]
    blocks: tuple[str, ...] = ()  # those that it is known to need
    k_block: str | None = None  # if it takes `components` as its `k`, the block that k is a rank of
    is_named: bool = False  # the user gave its name, and not a function

    def unwrapped(self) -> tuple[Callable[..., Any], Mapping[str, Any]]:
        """The function under any ``partial`` of keywords, and those keywords."""
        if isinstance(self.function, partial) and not self.function.args:
            return self.function.func, self.function.keywords
        return self.function, {}


def _logistic_probe(sketch: Sketch) -> NoReturn:
    raise ts.NotEnoughRowsError("It is learned from the rows as they go by, and has had none.")


def _multilabel_probe(sketch: Sketch) -> NoReturn:
    _logistic_probe(sketch)


_HEADS = {
    "pca": _Spec(ts.pca, ("xx",), "xx"),
    "gaussian": _Spec(ts.gaussian, ("xx",)),
    "pls": _Spec(ts.pls, ("xy",), "xy"),
    "cca": _Spec(ts.cca, ("xx", "xy", "yy"), "xy"),
    "linear_probe": _Spec(ts.linear_probe, ("xx", "xy")),
    "logistic_probe": _Spec(_logistic_probe),
    "multilabel_probe": _Spec(_multilabel_probe),
    "pls_regression": _Spec(ts.pls_regression, ("xx", "xy"), "xy"),
    "lda": _Spec(ts.lda, ("xx", "xy")),
    "multiview_cca": _Spec(ts.multiview_cca, ("xx",), "xx"),
}
_TAKE_A_RIDGE = (ts.cca, ts.linear_probe, ts.gaussian)  # which is "auto" if they are named
_LOSSES = {_logistic_probe: "cross_entropy", _multilabel_probe: "binary_cross_entropy"}
_PREDICT = (ts.linear_probe, *_LOSSES, ts.pls_regression, ts.lda)
# The online form of a head, and the keywords that it shares
_ONLINE: dict[Any, tuple[type, set[str]]] = {
    ts.cca: (ts.OnlineCCA, {"ridge", "k"}),
    ts.linear_probe: (ts.OnlineProbe, {"ridge"}),
}
_NEED_A_TAIL = (ts.metrics.effective_rank, ts.metrics.rankme, ts.metrics.linear_cka)
_METRICS = {
    "total_variance": _Spec(ts.metrics.total_variance),
    "top_eigenvalues": _Spec(ts.metrics.top_eigenvalues, ("xx",), "xx"),
    "stable_rank": _Spec(ts.metrics.stable_rank, ("xx",)),
    "effective_rank": _Spec(ts.metrics.effective_rank, ("xx",)),
    "rankme": _Spec(ts.metrics.rankme, ("xx",)),
    "lidar": _Spec(ts.metrics.lidar, ("xx", "xy", "yy")),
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
        refine: Refine,
        warn: WarnOnce,
    ) -> None:
        self._heads = _parse("head", heads, _HEADS)
        self._metrics = _parse("metric", metrics, _METRICS)
        self._components = _arguments.integer("components", components)
        self._warn = warn
        passes = {n: _pass_for(spec, refine, self._components) for n, spec in self._heads.items()}
        self.passes = {name: one for name, one in passes.items() if one is not None}

    @property
    def head_names(self) -> list[str]:
        return list(self._heads)

    @property
    def has_probes(self) -> bool:
        """Whether a built-in head predicts y."""
        return any(spec.unwrapped()[0] in _PREDICT for spec in self._heads.values())

    @property
    def may_misread_labels(self) -> bool:
        """Whether a built-in head predicts y, and does not take a column of it for a label."""
        functions = (spec.unwrapped()[0] for spec in self._heads.values())
        return any(one in _PREDICT and one is not _multilabel_probe for one in functions)

    @property
    def may_detrend(self) -> bool:
        """Whether a head of a single view may leave a drift out: any but PCA and a Gaussian."""
        return any(one.unwrapped()[0] not in (ts.pca, ts.gaussian) for one in self._heads.values())

    @property
    def needs_tail(self) -> bool:
        return any(spec.unwrapped()[0] in _NEED_A_TAIL for spec in self._metrics.values())

    def require(self, blocks: Collection[str], remedy: str) -> None:
        """Raise if a head or a metric needs a block that is not among ``blocks``."""
        for name, spec in [*self._heads.items(), *self._metrics.items()]:
            if not set(spec.blocks) <= set(blocks):
                raise ValueError(
                    f"{name!r} needs the blocks {spec.blocks}, but the sketch holds only "
                    f"{tuple(blocks)}. {remedy}"
                )

    def check(self, sketch: Sketch) -> None:
        """Raise if ``sketch``, which has its first rows, is not what a head or a metric needs."""
        self.require(sketch.blocks, "A MomentSketch holds them all.")
        if any(spec.unwrapped()[0] is ts.metrics.lidar for spec in self._metrics.values()):
            check_views(snapshot(sketch))

    def heads(self, window: WindowState, layer: str) -> dict[str, Any]:
        """Fit a layer's heads. One that the rows cannot support is left out, with a warning."""
        states = {name: window.passes.get(of_layer(layer, name)) for name in self.passes}
        return self._compute_all(self._heads, by_layer(window.sketch)[layer], states, layer)

    def metrics(self, sketch: Sketch, layer: str = "") -> dict[str, float]:
        """Compute the metrics, likewise. They are named as by :func:`scalars_of`."""
        found = self._compute_all(self._metrics, sketch, {}, layer).items()
        return {key: one for pair in found for key, one in scalars_of(*pair).items()}

    @shared_reads()
    def _compute_all(
        self, specs: Mapping[str, _Spec], sketch: Sketch, states: Mapping[str, Any], layer: str
    ) -> dict[str, Any]:
        results = {}
        for name, spec in specs.items() if sketch.n_samples else ():
            shown = of_layer(layer, name)
            compute = partial(self._compute, shown, spec, sketch)
            try:
                if states.get(name) is not None:
                    results[name] = self.passes[name].head(states[name], sketch, compute)
                else:
                    results[name] = compute()
            except DATA_ERRORS as error:
                self._warn(f"skipped {name}", f"{shown!r} is left out of this read. {error}")
        return results

    def _compute(self, name: str, spec: _Spec, sketch: Sketch) -> Any:
        """One head or metric, with fewer than ``components`` if the rank allows no more."""
        if (block := spec.k_block) is None:
            return spec.function(sketch.clone())  # a user's function may change its argument

        def fit(k: int) -> Any:
            with size_warnings_to(partial(self._warn_of_size, name, sketch)):
                result = spec.function(sketch, k)
                if "size" not in self._warn.topics and getattr(result, "errors", None) is None:
                    _check_size(sketch, block, k)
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


def _pass_for(spec: _Spec, refine: Refine, components: int) -> Pass | None:
    function, keywords = spec.unwrapped()
    if spec.is_named and function in _LOSSES:
        keywords = {"loss": _LOSSES[function], "ridge": "auto"}
        return OnlinePass(ts.OnlineProbe, keywords, components, takes_sparse=True)
    if refine is True:
        return RefinementPass()
    if function in (ts.cca, ts.linear_probe) and (
        refine == "online" or (refine == "auto" and spec.is_named)
    ):
        kind, takes = _ONLINE[function]
        if keywords.keys() <= takes:
            return OnlinePass(kind, keywords, components, takes_sparse=refine == "online")
    return None


def scalars_of(name: str, value: Any) -> dict[str, float]:
    """A vector gives ``name_0``, ``name_1`` and so on, and a dict ``name_<key>``."""
    if isinstance(value, Mapping) and value:
        parts = (scalars_of(f"{name}_{key}", one) for key, one in value.items())
        return {key: one for part in parts for key, one in part.items()}
    try:
        values = torch.as_tensor(value)
    except (RuntimeError, TypeError, ValueError) as error:
        raise TypeError(
            f"The metric {name!r} must return a number or a tensor, got a {type(value).__name__}."
        ) from error
    if values.ndim == 0:
        return {name: float(value)}
    return {f"{name}_{i}": one for i, one in enumerate(values.flatten().tolist())}


def _check_size(sketch: Sketch, block: str, k: int) -> None:
    """Warn if the measured errors of the block's top ``k`` singular triples are large."""
    with covariances(sketch) as read:
        if not read.block(block).is_dense:
            left, values, right = read.triples(block, k)
            relative_errors(residuals(read, block, [left, right]), values, read.size)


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
            spec = builtins[reader]._replace(is_named=True)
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
