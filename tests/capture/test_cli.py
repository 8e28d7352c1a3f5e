"""A Layer that LightningCLI builds means what the same words mean in Python."""

import json
import sys

import lightning as L
import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from torch import nn

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


class Twice(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.shared = nn.Linear(3, 5)

    def test_step(self, batch):
        return self.shared(batch) + self.shared(2 * batch)

    def test_dataloader(self):
        return [torch.randn(10, 3)]


@pytest.mark.parametrize(
    ("options", "rows", "width"), [({}, 20, 3), ({"call": 0, "of": "output"}, 10, 5)]
)
def test_only_the_options_that_were_written_count_as_given(
    tmp_path, monkeypatch, options, rows, width
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["cli"])
    layer = {"class_path": "torchsketch.Layer", "init_args": {"name": "shared", **options}}
    arguments = {"layers": layer, "of": "input", "stage": "test"}
    callback = {"class_path": "torchsketch.lightning.TrackerCallback", "init_args": arguments}
    written = ["--trainer.accelerator=cpu", f"--trainer.callbacks={json.dumps([callback])}"]
    for given in (written, ["--config=lightning_logs/version_0/config.yaml"]):  # as it was saved
        cli = LightningCLI(Twice, args=["test", *given], seed_everything_default=False)
        sketch = cli.trainer.callbacks[0].sketches["shared"]
        assert (sketch.n_samples, len(sketch.mean())) == (rows, width)
