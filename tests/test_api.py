"""The public names and signatures are a promise. api.txt holds one line for each."""

import dataclasses
import inspect
from pathlib import Path

from torchmetrics import Metric

import torchsketch as ts
from torchsketch import lightning, metrics, plot, sklearn, torchmetrics
from torchsketch._completed import Completed

PINNED = Path(__file__).with_name("api.txt")
# Users receive these and do not build them.
RESULTS = (Completed, ts.Estimate, ts.CUR, ts.Projection, ts.Head)


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def describe(path, value, inherited):
    if inspect.isfunction(value):
        yield path + signature(value)
    elif not inspect.isclass(value):
        yield path
    elif issubclass(value, BaseException):
        yield f"{path} < {value.__base__.__name__}"
    else:
        yield path if issubclass(value, RESULTS) else path + signature(value.__init__)
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        ours = [cls for cls in value.__mro__ if cls.__module__.startswith("torchsketch")]
        names = {name for cls in ours for name in vars(cls)} | {field.name for field in fields}
        if issubclass(value, ts.Sketch) and value is not ts.Sketch and not inherited:
            names = {n for n in names if getattr(value, n) is not getattr(ts.Sketch, n, None)}
        elif value.__name__.endswith("Callback"):  # Lightning's hooks are Lightning's interface
            names -= {name for name in names if name.startswith("on_")}
        elif issubclass(value, Metric):  # and likewise those of torchmetrics
            names -= set(dir(Metric)) - {"update", "compute"}
        for name in sorted(name for name in names if not name.startswith("_")):
            yield from describe(f"{path}.{name}", getattr(value, name, None), inherited)


def interface(*, inherited):
    return [
        line
        for module in (ts, metrics, lightning, plot, sklearn, torchmetrics)
        for name in sorted(module.__all__)
        for line in describe(f"{module.__name__}.{name}", getattr(module, name), inherited)
    ] + list(describe("torchsketch.Estimate.completed()", Completed, inherited))


def test_the_interface_is_the_pinned_one():
    """A subclass's line may be met by inheritance, and what it only inherits needs no line."""
    pinned = set(PINNED.read_text().splitlines())
    assert pinned - set(interface(inherited=True)) == set()
    assert set(interface(inherited=False)) - pinned == set()


def test_the_reference_names_everything():
    page = (Path(__file__).parents[1] / "docs" / "reference" / "api.md").read_text()
    names = [*ts.__all__, *lightning.__all__, *plot.__all__, *sklearn.__all__]
    names += torchmetrics.__all__
    assert [name for name in names if f"`{name}" not in page] == []
