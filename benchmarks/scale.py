"""The Tracker at the scale of a language model: time, operations, bookkeeping and memory.

The Llamas have random weights, and read the English messages of the gettext catalogs.
"""

import contextlib
import logging
import os
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial

import lightning as L
import torch
import transformers
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchsketch as ts
from benchmarks import _text
from benchmarks._tools import in_new_process, mib, peak_growth, race, table, timed
from examples import minilm
from tests.lightning.helpers import QUIET
from tests.simulated_device import DEVICE, SimulatedDevice
from torchsketch.lightning import TrackerCallback

CPU = torch.device("cpu")
TOKENS, CALLS, K = 2048, 16, 16
SHRUNK = 8  # the 7B model's widths and budget are divided by this
# The layers of a block that have the same input. Hooks by hand watch the first of each.
SHARING = (("q_proj", "k_proj", "v_proj"), ("o_proj",), ("gate_proj", "up_proj"), ("down_proj",))


def llama(blocks: int, width: int, inner: int) -> nn.Module:
    torch.manual_seed(0)
    config = transformers.LlamaConfig(
        num_hidden_layers=blocks,
        hidden_size=width,
        intermediate_size=inner,
        num_attention_heads=width // 128,
        use_cache=False,
    )
    return transformers.LlamaModel(config).bfloat16().eval().requires_grad_(False)


@cache
def token_ids() -> Tensor:
    """The ids of each call: four texts, in their natural order."""
    found = minilm.load()[0]([pair[0] for pair in _text.pairs()[:5000]], verbose=False)["input_ids"]
    ids = torch.tensor([one for message in found for one in message])
    return ids[: CALLS * TOKENS].view(CALLS, 4, -1)


def wide_inputs() -> list[list[Tensor]]:
    """For each call, the four distinct inputs of the second block, 2,560 and 8,192 wide."""
    model, found = llama(2, 2560, 8192), []
    for name, layer in model.layers[1].named_modules():
        if name.endswith(tuple(names[0] for names in SHARING)):
            layer.register_forward_pre_hook(lambda _, args: found[-1].append(args[0]))
    for ids in token_ids():
        found.append([])
        model(input_ids=ids)
    return found


class Replay(nn.ModuleDict):
    """A block whose layers are given recorded inputs and compute nothing, so only hooks cost."""

    def __init__(self) -> None:
        super().__init__({name: nn.Identity() for names in SHARING for name in names})

    def forward(self, inputs: list[Tensor]) -> None:
        for names, x in zip(SHARING, inputs, strict=True):
            for name in names:
                self[name](x)


def tracked(calls: list[list[Tensor]], sketch: ts.Sketch | None) -> ts.Tracker:
    with ts.Tracker(model := Replay(), "*", of="input", reduce="tokens", sketch=sketch) as tracker:
        for inputs in calls:
            model(inputs)
    return tracker


def by_hand(calls: list[list[Tensor]]) -> dict[str, Tensor]:
    """Hooks with ``addmm_``, which know which layers have the same input."""
    model, totals = Replay(), {}

    def add(name: str, module: nn.Module, args: tuple[Tensor]) -> None:
        rows = args[0].flatten(0, 1)
        if name not in totals:
            totals[name] = rows.new_zeros(rows.shape[1], rows.shape[1])
        totals[name].addmm_(rows.T, rows)

    for name, *_ in SHARING:
        model[name].register_forward_pre_hook(partial(add, name))
    for inputs in calls:
        model(inputs)
    return totals


def leading(moment: Tensor) -> Tensor:
    return torch.svd_lowrank(moment, 4 * K, niter=8)[0][:, :K]


def time_rows() -> Iterator[list[str]]:
    calls = [[x.float() for x in inputs] for inputs in _text._cached("llama", wide_inputs)]
    seconds, totals = timed(partial(by_hand, calls))
    truth = {name: leading(total) for name, total in totals.items()}
    held = sum(total.nbytes for total in totals.values())
    yield ["Hooks with `addmm_`", f"{seconds:.1f} s", "1", "1", mib(held)]
    sketches = {
        "`Tracker`": None,
        "With `certify=False`": ts.MomentSketch(tail=True, certify=False),
        "With no tail either": ts.MomentSketch(certify=False),
        "With exact blocks": ts.MomentSketch(None),
    }
    for name, sketch in sketches.items():
        own, tracker = timed(partial(tracked, calls, sketch))
        moments = {layer: tracker[layer].second_moment().completed() for layer in truth}
        found = {layer: leading(one.to_dense()) for layer, one in moments.items()}
        overlap = min((found[n].T @ truth[n]).square().sum() / K for n in truth)
        yield [name, f"{own:.1f} s", f"{own / seconds:.2f}", f"{overlap:.4f}", mib(tracker.nbytes)]


def operation_rows(calls: int = 6) -> Iterator[list[str]]:
    """What a tracker adds to each call of a 7B model's shape, on the simulated device."""
    model = llama(32, 4096 // SHRUNK, 11_008 // SHRUNK)

    def costs(watcher: contextlib.AbstractContextManager, calls: int) -> Tensor:
        found = []
        with watcher:
            for ids in token_ids()[:calls].to(DEVICE):
                device.launches = device.waits = 0
                model(input_ids=ids)
                found.append([device.launches, device.waits])
        return torch.tensor(found)

    with SimulatedDevice() as device, torch.no_grad():
        for layer in model.modules():
            for held in (layer._parameters, layer._buffers):
                held |= {name: one.to(DEVICE) for name, one in held.items() if one is not None}
        own = costs(contextlib.nullcontext(), 1)
        for name, certify in (("The default", True), ("`certify=False`", False)):
            sketch = ts.MomentSketch(tail=True, exact_up_to=2048 // SHRUNK, certify=certify)
            options = {"of": "input", "sketch": sketch, "max_bytes": 2**33 // SHRUNK}
            first, *later = (costs(ts.Tracker(model, nn.Linear, **options), calls) - own).tolist()
            means = map(statistics.fmean, zip(*later, strict=True))
            yield [name, *(f"{one:,.0f}" for one in (*means, *first))]


def bookkeeping_rows() -> Iterator[list[str]]:
    """Calls of tiny layers, so that arithmetic takes no time, with a budget that holds two."""

    def run(count: int) -> Callable[[], None]:
        model = nn.Sequential(*(nn.Linear(8, 8) for _ in range(count)))
        rows = torch.randn(64, 8)

        def calls() -> None:
            with ts.Tracker(model, nn.Linear, max_bytes=4 * rows.nbytes):
                for _ in range(8):
                    model(rows)

        return calls

    seconds = race({count: run(count) for count in (56, 224, 896)})
    for count, own in seconds.items():
        ratio = f"{own / seconds[count // 4]:.1f}" if count // 4 in seconds else "–"
        yield [count, f"{own / 8 * 1e3:.0f} ms", ratio]


class Trained(L.LightningModule):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def training_step(self, batch: Tensor) -> Tensor:
        return self.model(batch).float().square().mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=1e-3)


class Gain(nn.Module):
    """A cheap stand-in for a linear layer, whose input autograd keeps as well."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(width))

    def forward(self, x: Tensor) -> Tensor:
        return x.roll(1, 1) * self.weight


def in_training(max_bytes: int | None) -> tuple[int, int]:
    """Two steps of a Trainer on 24 layers, whose inputs have 32 MiB each."""
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    model = Trained(nn.Sequential(*(Gain(4096) for _ in range(24))))
    rows = torch.randn(2048, 4096) / torch.arange(1, 4097)
    sketch = ts.FrequentDirections(32)
    callback = TrackerCallback(Gain, of="input", sketch=sketch, max_bytes=max_bytes)
    trainer = L.Trainer(max_epochs=1, callbacks=[callback] if max_bytes else [], **QUIET)
    growth, _ = peak_growth(lambda: trainer.fit(model, DataLoader([rows, rows], None)), CPU)
    return growth, sum(one.nbytes for one in callback.sketches.values())


def with_logits(max_bytes: int | None) -> tuple[int, int]:
    """Two calls of an ``lm_head`` whose logits have 125 MiB in bfloat16, by the default sketch."""
    model = nn.Linear(256, 32_000).bfloat16().requires_grad_(False)
    rows = (torch.randn(1, 2048, 256) / torch.arange(1, 257)).bfloat16()
    tracker = ts.Tracker(model, nn.Linear, max_bytes=max_bytes)

    def calls() -> None:
        with tracker if max_bytes else contextlib.nullcontext():
            for _ in range(2):
                model(rows)

    return peak_growth(calls, CPU)[0], tracker.nbytes


def memory_rows() -> Iterator[list[str]]:
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # so that the new processes hold no freed memory
    for name, job in {"In training": in_training, "`lm_head`": with_logits}.items():
        alone, _ = in_new_process(job, None)
        for budget in (2**28, 2**29):
            growth, held = in_new_process(job, budget)
            beside = growth - alone - held
            yield [name, mib(budget), mib(held), mib(beside), f"{beside / budget:.2f}"]


TABLES = {
    "time": (["Method", "Time", "Over the hooks'", "Least overlap", "Held"], time_rows),
    "operations": (["Sketch", "Operations", "Waits", "In the first call", "Waits"], operation_rows),
    "bookkeeping": (["Layers", "A call", "Over a quarter of the layers"], bookkeeping_rows),
    "memory": (
        ["Case", "`max_bytes`", "Held", "Peak beside that", "Over `max_bytes`"],
        memory_rows,
    ),
}


def main() -> None:
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in sys.argv[1:] or TABLES:
        header, rows = TABLES[name]
        table(header, rows())


if __name__ == "__main__":
    main()
