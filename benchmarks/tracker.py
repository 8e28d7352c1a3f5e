"""The Tracker on the 36 linear layers of all-MiniLM-L6-v2: accuracy, time, launches and memory."""

import contextlib
import copy
import os
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial

import peft
import torch
import transformers
from torch import Tensor, nn

import torchsketch as ts
from benchmarks import _text
from benchmarks._tools import in_new_process, mib, parse_device, peak_growth, table, timed
from examples import minilm
from tests.simulated_device import SimulatedDevice

SIZE, K, BATCHES, SENTENCES = 48, 16, 30, 32
LAYERS = ("encoder.**.query", "encoder.**.key", "encoder.**.value", "encoder.**.dense")


@cache
def setting(device: torch.device, repeats: int = 1, sentences: int = SENTENCES) -> tuple:
    """The model, with its blocks repeated, and batches of English messages."""
    tokenizer, model = minilm.load()
    model.encoder.layer.extend(copy.deepcopy(one) for one in [*model.encoder.layer] * (repeats - 1))
    model.config.num_hidden_layers *= repeats
    model.pooler = None
    texts = [pair[0] for pair in _text.pairs()[: BATCHES * sentences]]
    options = {"padding": True, "truncation": True, "max_length": 32, "return_tensors": "pt"}
    batches = [
        dict(tokenizer(texts[start : start + sentences], **options).to(device))
        for start in range(0, len(texts), sentences)
    ]
    return model.to(device), batches


@torch.no_grad()
def forward(model: nn.Module, batches: list[dict]) -> None:
    for batch in batches:
        model(**batch)


def tracked(model: nn.Module, batches: list[dict], sketch: ts.Sketch) -> ts.Tracker:
    with tracking(sketch, model) as tracker:
        forward(model, batches)
    return tracker


def tracking(sketch: ts.Sketch, model: nn.Module) -> ts.Tracker:
    return ts.Tracker(model, LAYERS, of="input", mask="attention_mask", sketch=sketch)


@contextlib.contextmanager
def by_hand(start: Callable, add: Callable, model: nn.Module) -> Iterator[dict]:
    """A hook on each layer, which calls ``add(start(width), rows)`` on its real tokens."""
    layers = {name: one for name, one in model.named_modules() if isinstance(one, nn.Linear)}
    states, masks = {name: start(one.in_features) for name, one in layers.items()}, {}

    def note_mask(module: nn.Module, args: tuple, kwargs: dict) -> None:
        masks["now"] = kwargs["attention_mask"] > 0

    def hook(name: str, module: nn.Module, args: tuple) -> None:
        add(states[name], args[0][masks["now"]])

    with contextlib.ExitStack() as undo:
        undo.enter_context(model.register_forward_pre_hook(note_mask, with_kwargs=True))
        for name, one in layers.items():
            undo.enter_context(one.register_forward_pre_hook(partial(hook, name)))
        yield states


def taking_turns(watchers: dict[str, Callable], model: nn.Module, batches: list[dict]) -> tuple:
    """Each watches its own copy of the model, batch by batch in turn, so all see the same noise."""
    models, seconds = (
        {name: copy.deepcopy(model) for name in watchers},
        dict.fromkeys(watchers, 0.0),
    )
    with contextlib.ExitStack() as stack:
        found = {name: stack.enter_context(one(models[name])) for name, one in watchers.items()}
        for batch in batches:
            for name in watchers:
                seconds[name] += timed(partial(forward, models[name], [batch]))[0]
    return seconds, found


def eva(model: nn.Module, batches: list[dict]) -> dict[str, Tensor]:
    """peft's calibration at a fixed rank. It repeats the batches until every layer converges."""
    settings = peft.EvaConfig(rho=1.0, use_label_mask=False)
    targets = ["query", "key", "value", "dense"]
    config = peft.LoraConfig(
        r=K, target_modules=targets, init_lora_weights="eva", eva_config=settings
    )
    return peft.get_eva_state_dict(
        model,
        batches,
        config,
        forward_fn=lambda model, batch: model(**batch),
        show_progress_bar=False,
    )


def overlap(found: dict[str, Tensor], exact: dict[str, Tensor]) -> str:
    """The mean squared cosine between two sets of K orthonormal rows, and the worst layer's."""
    values = torch.stack(
        [(found[name].float() @ exact[name].T).square().sum() / K for name in exact]
    )
    return f"{values.mean():.4f} ({values.min():.3f})"


def directions(sketches) -> dict[str, Tensor]:
    return {name: one.covariance().svd(K)[0].T for name, one in sketches.items()}


def time_rows(device: torch.device) -> Iterator[list[str]]:
    model, batches = setting(device)
    sketched = partial(ts.FrequentDirections, SIZE)
    watchers = {
        f"`Tracker` with `FrequentDirections({SIZE})`": partial(tracking, sketched()),
        "The same, with `buffer_rows=1536`": partial(tracking, sketched(buffer_rows=1536)),
        'The same, with `shrink="none"`': partial(tracking, sketched(shrink="none")),
        f"Hooks, with a `FrequentDirections({SIZE})` each": partial(
            by_hand, lambda width: sketched(), ts.Sketch.update
        ),
        "`Tracker` with exact blocks": partial(tracking, ts.MomentSketch()),
        "Hooks, with `addmm_`": partial(
            by_hand,
            lambda width: torch.zeros(width, width, device=device),
            lambda total, rows: total.addmm_(rows.T, rows),
        ),
        "forward": contextlib.nullcontext,
    }
    seconds, found = taking_turns(watchers, model, batches)
    plain, truth = seconds.pop("forward"), directions(found["`Tracker` with exact blocks"])
    print(f"{sum(int(one['attention_mask'].sum()) for one in batches):,} tokens, in {plain:.1f} s")
    for name, total in seconds.items():
        held = getattr(found[name], "nbytes", 0) or sum(one.nbytes for one in found[name].values())
        quality = "–" if "addmm_" in name else overlap(directions(found[name]), truth)
        yield [name, BATCHES, f"{total:.1f} s", f"{total / plain - 1:.0%}", quality, mib(held)]

    calls = []
    with model.register_forward_hook(lambda *_: calls.append(1)):
        total, components = timed(partial(eva, model, batches))
    share = total / (plain * len(calls) / BATCHES) - 1
    yield [
        "peft's EVA",
        len(calls),
        f"{total:.1f} s",
        f"{share:.0%}",
        overlap(components, truth),
        "–",
    ]


def launches(repeats: int, sketch: ts.Sketch) -> int:
    """A settled batch's mean operations, without those of the model and of its hooks.

    oneDNN is off, as on an accelerator. It would take the layers of a stack one by one.
    """

    class Counting(SimulatedDevice):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.launches += not func.is_view
            return func(*args, **(kwargs or {}))

    model, batches = setting(torch.device("cpu"), repeats, SENTENCES // 2)
    counts = []
    with Counting() as counter, torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
        last = model.encoder.register_forward_hook(lambda *_: setattr(counter, "launches", 0))
        with tracking(sketch, model):
            for batch in batches[:16]:
                forward(model, [batch])
                counts.append(counter.launches)
    last.remove()
    return round(statistics.fmean(counts[4:]))


def peak(device: torch.device, repeats: int, sketch: ts.Sketch | None) -> tuple[int, int]:
    """Of long batches, whose rows are several times the budget in the deep model."""
    model, batches = setting(device, repeats, 4 * SENTENCES)
    job = forward if sketch is None else partial(tracked, sketch=sketch)
    growth, tracker = peak_growth(partial(job, model, batches[:2]), device)
    return growth, 0 if tracker is None else tracker.nbytes


def growth_rows(device: torch.device) -> Iterator[list[str]]:
    sketches = {"Sketched": ts.FrequentDirections(SIZE), "Exact": ts.MomentSketch()}
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # so that the new processes hold no freed memory
    for repeats in (1, 4):
        alone, _ = in_new_process(peak, device, repeats, None)
        for name, sketch in sketches.items():
            growth, held = in_new_process(peak, device, repeats, sketch)
            yield [name, 36 * repeats, launches(repeats, sketch), mib(held), mib(growth - alone)]


def building_rows() -> Iterator[list[str]]:
    """The least of five times to build and enter a Tracker, on Llamas that have no weights."""
    for blocks in (20, 80):
        with torch.device("meta"):
            model = transformers.LlamaForCausalLM(
                transformers.LlamaConfig(num_hidden_layers=blocks)
            )

        def enter(model: nn.Module = model) -> ts.Tracker:
            return ts.Tracker(model, nn.Linear, of="input", mask="attention_mask").__enter__()

        times = []
        for _ in range(5):
            seconds, tracker = timed(enter)
            tracker.__exit__(None)
            times.append(seconds)
        yield [blocks, len(tracker), f"{min(times):.3f} s"]


def main() -> None:
    device = parse_device(__doc__)
    warnings.filterwarnings("ignore", module="peft")
    header = ["Method", "Batches", "Time", "Added to the forward pass", "Overlap (least)", "Held"]
    table(["Blocks", "Layers", "Building and entering"], building_rows())
    table(header, time_rows(device))
    table(["Blocks", "Layers", "Launches a batch", "Held", "Peak"], growth_rows(device))


if __name__ == "__main__":
    main()
