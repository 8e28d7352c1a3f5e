"""The online heads against exact ones: quality, order and ranks."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial

import torch
import torch.distributed as dist
import torch.multiprocessing as mp

import torchsketch as ts
from benchmarks import _fashion, _text
from benchmarks._tools import feed, in_batches, parse_device, table

K, RANKS = 16, 4
LONG = 4096  # the default buffer_rows on an accelerator
# Views under 2,048 wide are exact by default, so for them `exact_up_to` is lowered.
NARROW = {"exact_up_to": 1024}
DATA = {
    "CCA, CNNs on halves, 1,344 wide": _fashion.half_networks,
    "CCA, MiniLM tokens, 1,536 wide": _text.token_layers,
    "CCA, MiniLM sentence pairs, 2,304 wide": _text.sentence_pairs,
    "CCA, the first quarter of those pairs": partial(_text.sentence_pairs, 6400),
    "Probe, CNN, 3,136 wide": _fashion.activations_and_labels,
    "Probe, MiniLM tokens, 3,072 wide": _text.tokens_and_next,
}


def online(name: str, **settings) -> ts.Sketch:
    settings = NARROW | settings
    return ts.OnlineCCA(K, **settings) if name.startswith("CCA") else ts.OnlineProbe(**settings)


def read(name: str, sketch: ts.Sketch) -> ts.Head:
    return ts.cca(sketch, K) if name.startswith("CCA") else ts.linear_probe(sketch)


def quality(head: ts.Head, x: torch.Tensor, y: torch.Tensor) -> float:
    """Mean correlation or accuracy, in points."""
    if isinstance(head, ts.CCAHead):
        return 100 * float(head.score(x, y).mean())
    return 100 * float(head.accuracy(x, y))


def rank_main(rank: int, folder: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=RANKS)
    states = {}
    for name, load in DATA.items():
        mine = in_batches(*load()[:2])[rank::RANKS]
        states[name] = ts.all_reduce(feed(online(name), mine)).head().state_dict()
    torch.save(states, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


def heads_of_ranks() -> dict[str, ts.Head]:
    with tempfile.TemporaryDirectory() as folder:
        mp.spawn(rank_main, (folder,), RANKS)
        first, *others = (torch.load(f"{folder}/{rank}.pt") for rank in range(RANKS))
    for name, state in first.items():
        weights = [one[name].get("x", one[name])["weight"] for one in others]
        assert all(torch.equal(one, state.get("x", state)["weight"]) for one in weights)
    return {name: ts.from_state_dict(state) for name, state in first.items()}


def quality_rows(device: torch.device, ordered: list) -> Iterator[list[str]]:
    for load in DATA.values():
        load()  # fills the cache before the ranks start
    pooled = heads_of_ranks()
    for name, load in DATA.items():
        x, y, *held = (view.to(device) for view in load())
        exact = feed(online(name, size=None), in_batches(x, y, rows=2048)).head()
        own = read(name, feed(ts.MomentSketch(**NARROW), in_batches(x, y)))
        long = read(name, feed(ts.MomentSketch(**NARROW, buffer_rows=LONG), in_batches(x, y)))
        heads = [
            feed(online(name, buffer_rows=queue), in_batches(x, y, rows=rows)).head()
            for rows, queue in ((8, None), (256, LONG))
        ]
        scales = [torch.randn(view.shape[1], device=device).mul(2).exp() for view in (x, y)]
        scales[1] = scales[1] if name.startswith("CCA") else 1
        batches = ((a * scales[0], b * scales[1]) for a, b in in_batches(x, y))
        scaled = quality(feed(online(name), batches).head(), *map(torch.mul, held, scales))
        found = [quality(head, *held) for head in (exact, own, long, *heads, pooled[name])]
        gap = "–"
        if name.startswith("CCA"):
            gap = f"{(heads[0].correlations - heads[0].score(*held)).abs().max():.3f}"
        yield [name, *(f"{one:.2f}" for one in (*found, scaled)), gap]

        if "CNN" in name:
            order = _fashion.activations_and_labels().y.argmax(1).argsort(stable=True).split(256)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                head = feed(online(name), ((x[rows], y[rows]) for rows in order)).head()
            own = read(
                name, feed(ts.MomentSketch(**NARROW), ((x[rows], y[rows]) for rows in order))
            )
            warned = any("Shuffle" in str(one.message) for one in caught)
            ordered.append(
                [name, f"{quality(own, *held):.2f}", f"{quality(head, *held):.2f}", warned]
            )


def main() -> None:
    device, ordered = parse_device(__doc__), []
    warnings.filterwarnings("ignore", "Too few rows")
    header = [
        "Exact",
        "Sketch's head",
        "Long steps",
        "Online",
        "Long steps",
        "Four ranks",
        "Scaled",
    ]
    table(["Head", *header, "Error of `correlations`"], quality_rows(device, ordered))
    table(["Sorted by class", "Sketch's head", "Online", "Warned"], ordered)


if __name__ == "__main__":
    main()
