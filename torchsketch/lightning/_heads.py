"""Fit a callback's heads and compute its metrics."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Literal, NamedTuple, NoReturn, cast

import torch
from torch import Tensor

import torchsketch as ts
from torchsketch import Sketch, _arguments
from torchsketch._errors import WarnOnce, up_to_rank
from torchsketch.heads._covariances import covariances, shared_reads
from torchsketch.heads._eraser import require_exact_cross
from torchsketch.heads._residuals import relative_errors, residuals, size_warnings_to
from torchsketch.lightning._paired import qualified_name
from torchsketch.lightning._passes import DATA_ERRORS, ErasurePass, OnlinePass, Pass, RefinementPass
from torchsketch.monitors._lidar import check_views
from torchsketch.stream._sketch import snapshot

NameOrFunction = str | Callable[[Sketch], Any]  # a head or a metric, as the user gives it
NamesOrFunctions = str | Sequence[NameOrFunction] | Mapping[str, NameOrFunction]
Refine = bool | Literal["auto", "online"]


class _Spec(NamedTuple):
    """How to compute one head or metric from a sketch."""

    function: Callable[..., Any]
    blocks: tuple[str, ...] = ()  # those that it is known to need
    k_block: str | None = None  # if it takes `components` as its `k`, the block that k is a rank of
    is_named: bool = False  # the user gave its name, and not a function

    @property
    def base(self) -> Callable[..., Any]:
        """The function, without any ``partial`` of keywords around it."""
        is_partial = isinstance(self.function, partial) and not self.function.args
        return cast(Any, self.function).func if is_partial else self.function

    @property
    def keywords(self) -> Mapping[str, Any]:
        """The keywords that a ``partial`` gives to :attr:`base`."""
        return {} if self.base is self.function else cast(Any, self.function).keywords


def _logistic_probe(sketch: Sketch) -> NoReturn:
    """Stands for the logistic probe, which only an online pass can fit."""
    raise ts.NotEnoughRowsError("It is learned from the rows as they go by, and has had none.")


def _multilabel_probe(sketch: Sketch) -> NoReturn:
    """Stands for the multilabel probe, which only an online pass can fit."""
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
    "erase": _Spec(ts.erase, ("xx", "xy")),
    "multiview_cca": _Spec(ts.multiview_cca, ("xx",), "xx"),
}
_TAKE_A_RIDGE = (ts.cca, ts.linear_probe, ts.gaussian)  # which is "auto" if they are named
_LOSSES = {_logistic_probe: "cross_entropy", _multilabel_probe: "binary_cross_entropy"}
_PROBES = (ts.linear_probe, *_LOSSES, ts.pls_regression, ts.lda, ts.erase)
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


class SketchEvaluator:
    """Fits the heads and computes the metrics that a callback was configured with.

    Attributes:
        passes: The passes that ``refine`` asks for, by the name of their head.
    """

    def __init__(
        self,
        heads: NamesOrFunctions,
        metrics: NamesOrFunctions,
        components: int,
        refine: Refine,
        warn: WarnOnce,
    ) -> None:
        self._heads = _parse_specs("head", heads, _HEADS)
        self._metrics = _parse_specs("metric", metrics, _METRICS)
        self._components = _arguments.integer("components", components)
        self._warn = warn
        passes = {
            n: _choose_pass(spec, refine, self._components) for n, spec in self._heads.items()
        }
        self.passes = {name: one for name, one in passes.items() if one is not None}

    @property
    def head_names(self) -> list[str]:
        return list(self._heads)

    @property
    def has_probes(self) -> bool:
        """Whether a built-in head predicts y, or erases it."""
        return any(spec.base in _PROBES for spec in self._heads.values())

    @property
    def may_detrend(self) -> bool:
        """Whether a head of a single view may leave a drift out: any but PCA and a Gaussian."""
        return any(one.base not in (ts.pca, ts.gaussian) for one in self._heads.values())

    @property
    def needs_tail(self) -> bool:
        """Whether a metric needs the sketch's ``tail`` turned on."""
        return any(spec.base in _NEED_A_TAIL for spec in self._metrics.values())

    def require_blocks(self, blocks: Collection[str], remedy: str) -> None:
        """Raise if a head or a metric needs a block that is not among ``blocks``."""
        for name, spec in [*self._heads.items(), *self._metrics.items()]:
            if not set(spec.blocks) <= set(blocks):
                raise ValueError(
                    f"{name!r} needs the blocks {spec.blocks}, but the sketch holds only "
                    f"{tuple(blocks)}. {remedy}"
                )

    def check_first_rows(self, sketch: Sketch, y: Tensor | None) -> None:
        """Raise or warn if ``sketch`` or its first targets ``y`` do not suit a head or a metric."""
        self.require_blocks(sketch.blocks, "A MomentSketch holds them all.")
        if any(spec.base is ts.erase for spec in self._heads.values()):
            with suppress(*DATA_ERRORS):
                require_exact_cross(snapshot(sketch))
        for spec in self._metrics.values():
            if spec.base is ts.metrics.lidar:
                check_views(snapshot(sketch))
            elif spec.base is ts.metrics.relative_error_bound:
                with suppress(*DATA_ERRORS):
                    spec.function(sketch)  # which raises if the sketch has no bound
        if y is None or y.shape[1] > 1 or y.is_floating_point() or y.dtype == torch.bool:
            return
        if any(s.base in _PROBES and s.base is not _multilabel_probe for s in self._heads.values()):
            self._warn(
                "labels",
                "y is one column of integers, which a probe takes for a quantity. For classes, "
                "pass Batch(..., one_hot=classes). For a quantity, make y floating-point.",
            )

    def fit_heads(self, sketch: Sketch, layer: str, passes: Mapping[str, Sketch]) -> dict[str, Any]:
        """Fit a layer's heads, by name, from its sketch and the states of the window's passes."""
        return self._compute_all(self._heads, sketch, layer, passes)

    def compute_metrics(self, sketch: Sketch, layer: str = "") -> dict[str, float]:
        """Compute a layer's metrics, by their logged names without the callback's prefix."""
        metrics: dict[str, float] = {}
        for name, value in self._compute_all(self._metrics, sketch, layer, {}).items():
            metrics |= flatten_scalars(qualified_name(layer, name), value)
        return metrics

    @shared_reads()
    def _compute_all(
        self, specs: Mapping[str, _Spec], sketch: Sketch, layer: str, passes: Mapping[str, Sketch]
    ) -> dict[str, Any]:
        """Compute heads or metrics, but warn of and leave out any that the rows cannot support."""
        results = {}
        for name, spec in specs.items() if sketch.n_samples else ():
            full_name = qualified_name(layer, name)
            compute = partial(self._compute, full_name, spec, sketch)
            try:
                if (state := passes.get(full_name)) is not None:
                    results[name] = self.passes[name].head(state, sketch, compute)
                else:
                    results[name] = compute()
            except DATA_ERRORS as error:
                self._warn(f"skipped {name}", f"{full_name!r} is left out of this read. {error}")
        return results

    def _compute(self, name: str, spec: _Spec, sketch: Sketch) -> Any:
        """Compute one head or metric, with fewer than ``components`` if the rank allows no more."""
        if (block := spec.k_block) is None:
            return spec.function(sketch.clone())  # a user's function may change its argument

        def fit_and_check_size(k: int) -> Any:
            with size_warnings_to(partial(self._warn_of_size, name, sketch)):
                result = spec.function(sketch, k)
                if "size" not in self._warn.topics and getattr(result, "errors", None) is None:
                    _check_measured_errors(sketch, block, k)
            return result

        def warn_of_fewer_components(error: ts.RankError) -> None:
            if error.limit == sketch.size:
                self._warn_of_size(name, sketch, f"holds only {error.limit}")
            else:
                self._warn("rank", f"{name!r} has fewer than `components`. {error}")

        return up_to_rank(fit_and_check_size, self._components, warn_of_fewer_components)

    def _warn_of_size(self, name: str, sketch: Sketch, shortfall: str) -> None:
        self._warn(
            "size",
            f"{name!r} asks for {self._components} components, but with size={sketch.size} the "
            f"sketch {shortfall}. Raise `size` or lower `components`.",
        )


def _choose_pass(spec: _Spec, refine: Refine, components: int) -> Pass | None:
    """The pass that improves the head ``spec`` under this ``refine``, if there is one."""
    function, keywords = spec.base, spec.keywords
    if spec.is_named and function in _LOSSES:
        keywords = {"loss": _LOSSES[function], "ridge": "auto"}
        return OnlinePass(ts.OnlineProbe, keywords, components, takes_sparse=True)
    if function is ts.erase and refine and not keywords and (spec.is_named or refine != "auto"):
        keywords = {"ridge": "auto"}
        return ErasurePass(ts.OnlineProbe, keywords, components, takes_sparse=refine != "auto")
    if refine is True:
        return RefinementPass()
    if function in (ts.cca, ts.linear_probe) and (
        refine == "online" or (refine == "auto" and spec.is_named)
    ):
        kind, takes = _ONLINE[function]
        if keywords.keys() <= takes and keywords.get("k", components) is not None:
            return OnlinePass(kind, keywords, components, takes_sparse=refine == "online")
    return None


def flatten_scalars(name: str, value: Any) -> dict[str, float]:
    """Name the numbers in ``value``: a vector's ``name_0`` and so on, a dict's ``name_<key>``."""
    if isinstance(value, Mapping) and value:
        parts = (flatten_scalars(f"{name}_{key}", one) for key, one in value.items())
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


def _check_measured_errors(sketch: Sketch, block: str, k: int) -> None:
    """Warn if the measured errors of the block's top ``k`` singular triples are large."""
    with covariances(sketch) as read:
        if not read.block(block).is_dense:
            left, values, right = read.triples(block, k)
            relative_errors(residuals(read, block, [left, right]), values, read.size)


def _parse_specs(
    kind: str, given: NamesOrFunctions, builtins: Mapping[str, _Spec]
) -> dict[str, _Spec]:
    """Validate the ``heads`` or ``metrics`` argument, and give each entry a name."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        listed = [given] if isinstance(given, str) or callable(given) else given
        pairs = [(_default_name(entry) or f"{kind}_{i}", entry) for i, entry in enumerate(listed)]
    specs = {}
    for name, entry in pairs:
        if name in specs:
            raise ValueError(f"Two {kind}s are called {name!r}. Name them by passing a dict.")
        if callable(entry):
            specs[name] = _function_spec(entry, builtins.values())
        elif entry == "multiview_cca":
            raise ValueError("Give the views' widths: partial(ts.multiview_cca, widths=[...]).")
        elif isinstance(entry, str) and entry in builtins:
            spec = builtins[entry]._replace(is_named=True)
            auto = spec._replace(function=partial(spec.function, ridge="auto"))
            specs[name] = auto if spec.function in _TAKE_A_RIDGE else spec
        else:
            raise ValueError(
                f"Unknown {kind} {entry!r}. Pass a function of a sketch, or one of "
                f"{list(builtins)}."
            )
    return specs


def _function_spec(function: Callable[..., Any], builtins: Collection[_Spec]) -> _Spec:
    """The spec of a function, which may be a built-in one or a ``partial`` that lacks ``k``."""
    spec = _Spec(function)
    for builtin in builtins:
        if function is builtin.function:
            return builtin
        if spec.base is builtin.function and builtin.k_block and "k" not in spec.keywords:
            if spec.keywords.get("view") == "y":
                return _Spec(function, ("yy",), "yy")
            return builtin._replace(function=function)
    return spec


def _default_name(entry: NameOrFunction) -> str | None:
    """The name of a head or a metric that is not in a dict, or None for a lambda."""
    if isinstance(entry, str):
        return entry
    name = getattr(getattr(entry, "func", entry), "__name__", "")  # `func` unwraps a partial
    return name if name.isidentifier() else None
