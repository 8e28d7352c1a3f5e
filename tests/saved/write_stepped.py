"""Record the heads of the saved online learners without their waiting rows.

stepped.pt was written by the release that brought format 4, and is never rewritten.
"""

from pathlib import Path

import torch

import torchsketch as ts

FOLDER = Path(__file__).parent


def without_waiting_rows(state):
    stream = state["stream"]
    count = len(stream["waiting"]["views"][0]) if stream["waiting"] else 0
    return state | {"stream": stream | {"waiting": None, "n_samples": stream["n_samples"] - count}}


def outputs(file):
    saved = torch.load(FOLDER / f"{file}.pt", weights_only=True)
    states = {name: without_waiting_rows(one["state"]) for name, one in saved["online"].items()}
    heads = {name: ts.from_state_dict(state).head() for name, state in states.items()}
    return {name: getattr(head, "x", head)(saved["x"][:3]) for name, head in heads.items()}


if __name__ == "__main__":
    torch.save({file: outputs(file) for file in ("format_3", "format_4")}, FOLDER / "stepped.pt")
