"""The Tracker on the 36 linear layers of all-MiniLM-L6-v2: accuracy, time, launches and memory."""

import copy
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial

import peft
import torch
from torch import Tensor, nn

import torchsketch as ts
from benchmarks import _text
from benchmarks._tools import in_new_process, mib, parse_device, peak_growth, race, table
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
    texts = [pair[0] for pair in _text._pairs()[: BATCHES * sentences]]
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
    with ts.Tracker(model, LAYERS, of="input", mask="attention_mask", sketch=sketch) as tracker:
        forward(model, batches)
    return tracker


def by_hand(model: nn.Module, batches: list[dict], start: Callable, add: Callable) -> dict:
    """A hook on each layer, which calls ``add(start(width), rows)`` on its real tokens."""
    layers = {name: one for name, one in model.named_modules() if isinstance(one, nn.Linear)}
    states = {name: start(one.in_features) for name, one in layers.items()}
    handles = [
        one.register_forward_pre_hook(lambda _, args, name=name: add(states[name], args[0][mask]))
        for name, one in layers.items()
    ]
    for batch in batches:
        mask = batch["attention_mask"] > 0
        forward(model, [batch])
    for handle in handles:
        handle.remove()
    return states


def with_addmm(model: nn.Module, batches: list[dict]) -> dict[str, Tensor]:
    def add(total: Tensor, rows: Tensor) -> None:
        total.addmm_(rows.T, rows)

    return by_hand(model, batches, lambda w: torch.zeros(w, w, device=model.device), add)


def one_sketch_each(model: nn.Module, batches: list[dict]) -> dict[str, ts.Sketch]:
    def add(sketch: ts.Sketch, rows: Tensor) -> None:
        sketch.update(rows)

    return by_hand(model, batches, lambda _: ts.FrequentDirections(SIZE), add)


def eva(model: nn.Module, batches: list[dict]) -> dict[str, Tensor]:
    """peft's calibration at a fixed rank, for one pass: it stops when every layer has converged."""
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
    sketched, exact = ts.FrequentDirections(SIZE), ts.MomentSketch()
    unlowered = ts.FrequentDirections(SIZE, shrink="none")
    jobs = {
        f"`Tracker` with `FrequentDirections({SIZE})`": partial(tracked, sketch=sketched),
        'The same, with `shrink="none"`': partial(tracked, sketch=unlowered),
        f"Hooks, with a `FrequentDirections({SIZE})` each": one_sketch_each,
        "peft's EVA": eva,
        "`Tracker` with exact blocks": partial(tracked, sketch=exact),
        "Hooks, with `addmm_`": with_addmm,
        "forward": forward,
    }
    results, calls = {}, []
    model.register_forward_hook(lambda *_: calls.append(1))

    def run(name: str) -> None:
        calls.clear()
        results[name] = jobs[name](model, batches), len(calls)

    times = race({name: partial(run, name) for name in jobs}, rounds=3)
    print(f"{sum(int(one['attention_mask'].sum()) for one in batches):,} tokens")
    print(f"The forward passes take {times['forward']:.2f} s")
    truth = directions(results["`Tracker` with exact blocks"][0])
    for name in list(jobs)[:-1]:
        found, count = results[name]
        share = times[name] / (times["forward"] * count / BATCHES) - 1
        cells = [name, count, f"{times[name]:.1f} s", f"{share:.0%}"]
        if "addmm_" in name:
            yield [*cells, "–", mib(sum(one.nbytes for one in found.values()))]
        elif "EVA" in name:
            yield [*cells, overlap(found, truth), "–"]
        else:
            held = getattr(found, "nbytes", None) or sum(one.nbytes for one in found.values())
            yield [*cells, overlap(directions(found), truth), mib(held)]


def launches(repeats: int, sketch: ts.Sketch) -> int:
    """The median of a step's operations, without those of the model and of its hooks."""

    class Counting(SimulatedDevice):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.launches += not func.is_view
            return func(*args, **(kwargs or {}))

    model, batches = setting(torch.device("cpu"), repeats, SENTENCES // 2)
    counts = []
    with Counting() as counter:
        last = model.encoder.register_forward_hook(lambda *_: setattr(counter, "launches", 0))
        with ts.Tracker(model, LAYERS, of="input", mask="attention_mask", sketch=sketch):
            for batch in batches[:16]:
                forward(model, [batch])
                counts.append(counter.launches)
    last.remove()
    return sorted(counts)[len(counts) // 2]


def peak(device: torch.device, repeats: int, sketch: ts.Sketch | None) -> tuple[int, int]:
    """Of long batches, whose rows are several times the budget in the deep model."""
    model, batches = setting(device, repeats, 4 * SENTENCES)
    job = forward if sketch is None else partial(tracked, sketch=sketch)
    growth, tracker = peak_growth(partial(job, model, batches[:3]), device)
    return growth, 0 if tracker is None else tracker.nbytes


def growth_rows(device: torch.device) -> Iterator[list[str]]:
    sketches = {"Sketched": ts.FrequentDirections(SIZE), "Exact": ts.MomentSketch()}
    for repeats in (1, 4):
        alone, _ = in_new_process(peak, device, repeats, None)
        for name, sketch in sketches.items():
            growth, held = in_new_process(peak, device, repeats, sketch)
            yield [name, 36 * repeats, launches(repeats, sketch), mib(held), mib(growth - alone)]


def main() -> None:
    device = parse_device(__doc__)
    warnings.filterwarnings("ignore", module="peft")
    header = ["Method", "Batches", "Time", "Added to the forward pass", "Overlap (least)", "Held"]
    table(header, time_rows(device))
    table(["Blocks", "Layers", "Launches a step", "Held", "Peak"], growth_rows(device))


if __name__ == "__main__":
    main()
