"""Every linear layer's inputs against its gradients: a Tracker, or two Recorders and a loop."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import nn

import torchsketch as ts
from benchmarks import _text
from benchmarks._tools import in_new_process, mib, parse_device, peak_growth, table, timed
from examples import minilm

SENTENCES, PEAK_BATCHES = 512, 3
SKETCHES = {
    "COD, size 32": partial(ts.CooccurringDirections, 32, center=False),
    "Exact xx and xy": partial(ts.MomentSketch, blocks=("xx", "xy")),
}


class Case(NamedTuple):
    sketch: str
    sentences: int  # in a batch
    checkpoints: bool = False
    budget: int = 256  # the tracker's `max_bytes` in MiB, which is its default


CASES = [
    Case("COD, size 32", 128),
    Case("COD, size 32", 128, checkpoints=True),
    Case("Exact xx and xy", 128),
    Case("COD, size 32", 32),
    Case("COD, size 32", 32, budget=64),  # the default holds all the rows of so small a batch
]


def setting(device: torch.device, case: Case) -> tuple[nn.Module, list]:
    """all-MiniLM-L6-v2 with no dropout, and padded batches of English messages."""
    tokenizer, model = minilm.load()
    model.pooler = None
    model.requires_grad_().train()
    for one in model.modules():
        one.training &= not (isinstance(one, nn.Dropout) or hasattr(one, "query"))
    if case.checkpoints:
        model.gradient_checkpointing_enable({"use_reentrant": False})
    texts = [pair[0] for pair in _text.pairs()[:SENTENCES]]
    options = {"padding": True, "truncation": True, "max_length": 32, "return_tensors": "pt"}
    groups = (
        texts[start : start + case.sentences] for start in range(0, SENTENCES, case.sentences)
    )
    batches = [dict(tokenizer(group, **options).to(device)) for group in groups]
    return model.to(device), batches


def step(model: nn.Module, batch: dict) -> None:
    states = model(**batch, use_cache=False).last_hidden_state
    (states.square().mean(2) * batch["attention_mask"]).sum().backward()


@contextlib.contextmanager
def alone(model: nn.Module, case: Case) -> Iterator[tuple[Callable, Mapping]]:
    """Like the other two methods, it yields a function that takes a batch, and the sketches."""
    yield partial(step, model), {}


@contextlib.contextmanager
def tracked(model: nn.Module, case: Case) -> Iterator[tuple[Callable, Mapping]]:
    options = {"of": "input", "y": "gradient", "mask": "attention_mask"}
    options |= {"sketch": SKETCHES[case.sketch](), "max_bytes": case.budget * 2**20}
    with ts.Tracker(model, nn.Linear, **options) as tracker:
        yield partial(step, model), tracker


@contextlib.contextmanager
def recorded(model: nn.Module, case: Case) -> Iterator[tuple[Callable, Mapping]]:
    inputs, gradients = (
        ts.Recorder(model, ts.Layer(nn.Linear, of=of, reduce="tokens", mask="attention_mask"))
        for of in ("input", "gradient")
    )
    make = SKETCHES[case.sketch]
    sketches = {name: make() for name, one in model.named_modules() if isinstance(one, nn.Linear)}

    def step_and_update(batch: dict) -> None:
        step(model, batch)
        x, y = inputs.rows(), gradients.rows()
        for name, sketch in sketches.items():
            sketch.update(x.pop(name), y.pop(name))

    with inputs, gradients:
        yield step_and_update, sketches


METHODS = (alone, tracked, recorded)


def read(sketches: Mapping[str, ts.Sketch]) -> dict[str, ts.Estimate]:
    return {name: sketch.product("xy") for name, sketch in sketches.items()}


def error(model: nn.Module, products: Mapping[str, ts.Estimate]) -> float:
    """The worst layer's spectral error against its weight's gradient, relative to that."""
    pairs = ((one.to_dense(), model.get_submodule(n).weight.grad.T) for n, one in products.items())
    norm = partial(torch.linalg.matrix_norm, ord=2)
    return max((float(norm(found - truth) / norm(truth)) for found, truth in pairs), default=0)


def times(device: torch.device, case: Case) -> tuple[list[float], list[float]]:
    """Each method's seconds with its read, and its error. They take turns, batch by batch."""
    settings = [setting(device, case) for _ in METHODS]
    seconds, errors = [0.0] * len(METHODS), []
    blocks = [contextlib.ExitStack() for _ in METHODS]
    running = [
        block.enter_context(method(model, case))
        for block, method, (model, _) in zip(blocks, METHODS, settings, strict=True)
    ]
    for batch in settings[0][1]:
        for index, (take, _) in enumerate(running):
            seconds[index] += timed(partial(take, batch))[0]
    for index, (_, sketches) in enumerate(running):
        seconds[index] += timed(blocks[index].close)[0]
        reading, products = timed(partial(read, sketches))
        seconds[index] += reading
        errors.append(error(settings[index][0], products))
    return seconds, errors


def peak(method: Callable, device: torch.device, case: Case) -> int:
    """How far some batches raise the memory in use, once the weights have their gradients."""
    model, batches = setting(device, case)
    step(model, {name: one[:2] for name, one in batches[0].items()})

    def job() -> None:
        with method(model, case) as (take, _):
            for batch in batches[:PEAK_BATCHES]:
                take(batch)

    return peak_growth(job, device)[0]


def time_rows(device: torch.device) -> Iterator[list[object]]:
    for case in CASES:
        (plain, ours, theirs), (_, *errors) = times(device, case)
        seconds = [f"{one:.1f} s" for one in (plain, ours, theirs)]
        yield [*case, *seconds, f"{ours / theirs:.2f}", " / ".join(f"{e:.1g}" for e in errors)]


def peak_rows(device: torch.device) -> Iterator[list[object]]:
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # so that the new processes hold no freed memory
    measure = cache(lambda method, case: in_new_process(peak, method, device, case))
    for case in CASES:
        own = measure(alone, case._replace(sketch="", budget=0))
        ours, theirs = (
            measure(tracked, case) - own,
            measure(recorded, case._replace(budget=0)) - own,
        )
        yield [*case, mib(own), mib(ours), mib(theirs), f"{ours / theirs:.2f}"]


def main() -> None:
    device = parse_device(__doc__)
    header = ["Sketch", "Sentences", "Checkpoints", "Budget"]
    header += ["The model", "`Tracker`", "Recorders", "Ratio"]
    table([*header, "Errors"], time_rows(device))
    table(header, peak_rows(device))


if __name__ == "__main__":
    main()
