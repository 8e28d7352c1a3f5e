"""The report of `make test-gpu`: whole passes on a GPU, against `addmm_` at three precisions.

It needs no download. The views are synthetic, and the Llama has random weights.
"""

import argparse
import contextlib
import io
import platform
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers
from torch import Tensor, nn
from torch.nn.functional import one_hot

import torchsketch as ts
from benchmarks._tools import (
    Batches,
    covariance_error,
    feed,
    in_batches,
    mib,
    race,
    synthetic,
    table,
)


class Sizes(NamedTuple):
    rows: int  # in a pass
    batches: tuple[int, int]  # a short one and a long one
    widths: tuple[int, ...]
    wide: int  # for the single sketches and the online heads
    size: int
    llama: tuple[int, int, int]  # its blocks, and the widths of a block and of its MLP
    tokens: int  # in a call of the Llama
    calls: int
    rounds: int


FULL = Sizes(
    65_536, (256, 4096), (512, 2048, 4096, 8192, 16_384), 4096, 128, (8, 4096, 11_008), 2048, 16, 3
)
TINY = Sizes(768, (64, 256), (24, 48), 48, 16, (1, 16, 24), 64, 2, 1)

# The dtype of the operands and of the total, and the setting of float32 matmuls.
PRECISIONS = {
    "float32": (torch.float32, "highest"),
    "TF32": (torch.float32, "high"),
    "bfloat16": (torch.bfloat16, "highest"),
}
ADDMM = [f"`addmm_`, {name}" for name in PRECISIONS]
COMPONENTS, CLASSES = 4, 10


@contextlib.contextmanager
def matmul_precision(setting: str) -> Iterator[None]:
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(setting)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


def addmm_pass(batches: Batches, blocks: Sequence[tuple[int, int]], setting: str) -> None:
    """Accumulate the products of these pairs of views, with no checks or centring."""
    first = batches[0]
    totals = [first[a].new_zeros(first[a].shape[1], first[b].shape[1]) for a, b in blocks]
    with matmul_precision(setting):
        for batch in batches:
            for total, (a, b) in zip(totals, blocks, strict=True):
                total.addmm_(batch[a].T, batch[b])


def addmm_jobs(views: Sequence[Tensor], rows: int, blocks: Sequence[tuple[int, int]]) -> dict:
    jobs = {}
    for name, (dtype, setting) in PRECISIONS.items():
        batches = in_batches(*(view.to(dtype) for view in views), rows=rows)
        jobs[name] = partial(addmm_pass, batches, blocks, setting)
    return jobs


def milliseconds(jobs: dict[str, Callable[[], Any]], sizes: Sizes) -> tuple[list[str], dict]:
    """Each job's median time, and its result from an earlier run that loads its kernels."""
    results = {name: job() for name, job in jobs.items()}
    return [
        f"{1e3 * one:,.{int(one < 0.01)}f}" for one in race(jobs, sizes.rounds).values()
    ], results


def sketch_pass(build: Callable[[], ts.Sketch], batches: Batches) -> ts.Sketch:
    sketch = feed(build(), batches)
    sketch.mean()  # any read takes the step that the last rows wait for
    return sketch


def head_pass(build: Callable[[], Any], fit: Callable[[Any], ts.Head], batches: Batches) -> ts.Head:
    return fit(feed(build(), batches))


def error_and_bound(sketch: ts.Sketch, views: Sequence[Tensor]) -> str:
    """Both over the covariance's norm."""
    error = covariance_error(sketch.covariance().factors, views[0], views[-1])
    if sketch.covariance().error_bound is None:
        return f"{error:.4f} (none)"
    return f"{error:.4f} ({ts.metrics.relative_error_bound(sketch):.4f})"


def block_rows(sizes: Sizes, device: torch.device) -> Iterator[list[str]]:
    builds = {
        "exact": partial(ts.MomentSketch, None),
        "sketched": partial(ts.MomentSketch, sizes.size, exact_up_to=0),
    }
    for width in sizes.widths:
        views = synthetic(sizes.rows, (width, width), device)
        for rows in sizes.batches if width <= sizes.wide else sizes.batches[1:]:
            batches = in_batches(*views, rows=rows)
            jobs = {name: partial(sketch_pass, one, batches) for name, one in builds.items()}
            jobs |= addmm_jobs(views, rows, [(0, 0), (0, 1), (1, 1)])
            times, found = milliseconds(jobs, sizes)
            held = " / ".join(mib(found[name].nbytes) for name in builds)
            yield [
                f"{width:,}",
                f"{rows:,}",
                *times,
                held,
                error_and_bound(found["sketched"], views),
            ]


def step_rows(sizes: Sizes, device: torch.device) -> Iterator[list[str]]:
    both, size = synthetic(sizes.rows, (sizes.wide,) * 2, device), sizes.size // 2
    long = sizes.rows // 4
    variants = {
        "": ({}, sizes.rows),
        ", certify=False": ({"certify": False}, sizes.rows),
        f", buffer_rows={long}": ({"buffer_rows": long}, sizes.rows),
        ', shrink="full"': ({"shrink": "full"}, sizes.rows // 8),  # an SVD for every `size` rows
    }
    for shown, (settings, n_rows) in variants.items():
        for kind, count in ((ts.FrequentDirections, 1), (ts.CooccurringDirections, 2)):
            views, rows = [view[:n_rows] for view in both[:count]], sizes.batches[1]
            build = partial(kind, size, **settings)
            jobs = {"ours": partial(sketch_pass, build, in_batches(*views, rows=rows))}
            times, found = milliseconds(jobs | addmm_jobs(views, rows, [(0, count - 1)]), sizes)
            name = f"`{kind.__name__}({size}{shown})`"
            yield [name, f"{n_rows:,}", *times, error_and_bound(found["ours"], views)]


def head_rows(sizes: Sizes, device: torch.device) -> Iterator[list[str]]:
    x, y = synthetic(sizes.rows + sizes.batches[1], (sizes.wide,) * 2, device)
    labels = one_hot(y[:, :CLASSES].argmax(1), CLASSES).float()
    online = {"size": sizes.size, "exact_up_to": 0}
    cca = partial(ts.MomentSketch, None), partial(ts.cca, k=COMPONENTS), [(0, 0), (0, 1), (1, 1)]
    probe = partial(ts.MomentSketch, None, blocks=("xx", "xy")), ts.linear_probe, [(0, 0), (0, 1)]
    cases = {
        f"`OnlineCCA({COMPONENTS})`": (partial(ts.OnlineCCA, COMPONENTS, **online), y, cca),
        "`OnlineProbe()`": (partial(ts.OnlineProbe, **online), labels, probe),
        '`OnlineProbe(loss="cross_entropy")`': (
            partial(ts.OnlineProbe, loss="cross_entropy", **online),
            labels,
            probe,
        ),
    }
    for name, (build, target, (exact, fit, blocks)) in cases.items():
        views, held = zip(*(view.split(sizes.rows) for view in (x, target)), strict=True)
        batches = in_batches(*views, rows=sizes.batches[1])
        jobs = {
            "online": partial(head_pass, build, build.func.head, batches),
            "exact": partial(head_pass, exact, fit, batches),
        }
        times, found = milliseconds(jobs | addmm_jobs(views, sizes.batches[1], blocks), sizes)
        scores = [
            head.score(*held).mean() if target is y else head.accuracy(*held)
            for head in (found["online"], found["exact"])
        ]
        yield [name, *times, " / ".join(f"{one:.3f}" for one in scores)]


def llama(sizes: Sizes, device: torch.device) -> tuple[nn.Module, Tensor]:
    """A model in bfloat16, and the token ids of each of its calls."""
    blocks, width, inner = sizes.llama
    config = transformers.LlamaConfig(
        num_hidden_layers=blocks,
        hidden_size=width,
        intermediate_size=inner,
        num_attention_heads=max(1, width // 128),
        use_cache=False,
    )
    with device:
        model = transformers.LlamaModel(config).to(torch.bfloat16).eval()
        return model, torch.randint(config.vocab_size, (sizes.calls, 4, sizes.tokens // 4))


@torch.no_grad()
def forward(model: nn.Module, calls: Tensor) -> None:
    for ids in calls:
        model(input_ids=ids)


def tracked(model: nn.Module, calls: Tensor, sketch: ts.Sketch | None) -> int:
    with ts.Tracker(model, nn.Linear, of="input", sketch=sketch) as tracker:
        forward(model, calls)
    return tracker.nbytes


def hooked(model: nn.Module, calls: Tensor, dtype: torch.dtype, setting: str) -> int:
    """Hooks with ``addmm_``, which know that some layers have the same input as another."""
    totals = []

    def add(total: Tensor, module: nn.Module, args: tuple[Tensor]) -> None:
        rows = args[0].flatten(0, 1).to(dtype)
        total.addmm_(rows.T, rows)

    with matmul_precision(setting), contextlib.ExitStack() as hooks:
        for name, layer in model.named_modules():
            if name.endswith(("q_proj", "o_proj", "gate_proj", "down_proj")):
                totals.append(calls.new_zeros((layer.in_features,) * 2, dtype=dtype))
                hooks.enter_context(layer.register_forward_pre_hook(partial(add, totals[-1])))
        forward(model, calls)
    return sum(total.nbytes for total in totals)


def tracker_rows(sizes: Sizes, device: torch.device) -> Iterator[list[str]]:
    model, calls = llama(sizes, device)
    size = sizes.size // 2
    jobs = {
        "The forward passes alone": partial(forward, model, calls),
        "`Tracker`": partial(tracked, model, calls, None),
        "`Tracker` with `certify=False`": partial(
            tracked, model, calls, ts.MomentSketch(tail=True, certify=False)
        ),
        f"`Tracker` with `FrequentDirections({size})`": partial(
            tracked, model, calls, ts.FrequentDirections(size)
        ),
        "`Tracker` with exact blocks": partial(tracked, model, calls, ts.MomentSketch(None)),
    }
    for name, precision in zip(ADDMM, PRECISIONS.values(), strict=True):
        jobs[f"Hooks with {name}"] = partial(hooked, model, calls, *precision)
    times, held = milliseconds(jobs, sizes)
    for (name, nbytes), time in zip(held.items(), times, strict=True):
        yield [name, time, mib(nbytes) if nbytes else "–"]


def sections(sizes: Sizes) -> list[tuple[str, str, list[str], Callable[..., Iterator[list[str]]]]]:
    """Each table's title, what it measures, its header and its rows."""
    blocks, width, inner = sizes.llama
    batch = f"in batches of {sizes.batches[1]:,}"
    return [
        (
            "Exact and sketched blocks",
            f"All three blocks of two views, over {sizes.rows:,} rows, at size {sizes.size}.",
            ["Width", "Batch", "Exact", "Sketched", *ADDMM, "Held", "Error (bound)"],
            block_rows,
        ),
        (
            "Power steps, exploring steps and steps by SVD",
            f"One block, {sizes.wide:,} wide, {batch}.",
            ["Sketch", "Rows", "Ours", *ADDMM, "Error (bound)"],
            step_rows,
        ),
        (
            "Online heads",
            f"{sizes.rows:,} rows, {sizes.wide:,} wide, {batch}. `addmm_` fits no head.",
            ["Head", "Online", "Exact blocks and their head", *ADDMM, "Held out"],
            head_rows,
        ),
        (
            "The tracker",
            f"The inputs of the linear layers of {blocks} Llama blocks in bfloat16, {width:,} and "
            f"{inner:,} wide, over {sizes.calls} calls of {sizes.tokens:,} tokens.",
            ["Method", "Time", "Held"],
            tracker_rows,
        ),
    ]


def run_tests(arguments: Sequence[str]) -> tuple[bool, str]:
    """Whether the CUDA tests passed, and pytest's summary. Its output is shown as it comes."""
    command = [sys.executable, "-m", "pytest", "-q", "-m", "cuda", "--color=no", *arguments]
    lines = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as tests:
        for line in tests.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    failures = [line for line in lines[:-1] if line.startswith(("FAILED", "ERROR"))]
    return tests.returncode == 0, "".join(failures + lines[-1:])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--tiny", action="store_true", help="only check that everything runs")
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--tests", nargs=argparse.REMAINDER, help="first run pytest with these")
    args = parser.parse_args(arguments)
    device, sizes = args.device, TINY if args.tiny else FULL
    if device.type == "cuda" and not torch.cuda.is_available():
        raise SystemExit(
            f"No GPU: torch {torch.__version__} in {sys.executable} sees no CUDA device, so "
            "nothing was run. To use another interpreter, run `make test-gpu PYTHON=...`."
        )
    report = []

    def add(text: str) -> None:
        """The file is written each time, so a run that is cut short leaves what it has."""
        print(text, flush=True)
        report.append(text)
        args.report.write_text("\n".join(report), encoding="utf-8")

    card = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    add(
        f"# torchsketch {ts.__version__} on {card}\n\nPython {platform.python_version()}, torch "
        f"{torch.__version__}, {torch.get_num_threads()} host threads. Times are milliseconds for "
        f"a whole pass from empty with its read: the median of {sizes.rounds}, taken in turns.\n"
    )
    passed = True
    if args.tests:
        passed, summary = run_tests(args.tests)
        add(f"## Tests\n\n```\n{summary}```\n")
    torch.manual_seed(0)
    for title, method, header, rows in sections(sizes):
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.SketchWarning)
            table(header, rows(sizes, device))
        add(f"## {title}\n\n{method}\n{printed.getvalue()}")
    print(f"The report is in {args.report}.")
    if not passed:
        raise SystemExit("Some CUDA tests failed.")


if __name__ == "__main__":
    main()
