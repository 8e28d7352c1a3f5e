"""Write the current format's checkpoint: ``python -m tests.lightning.saved.write``.

A released file stands for the checkpoints that users hold, so it must never be written again. Each
was saved in the middle of the second epoch, with a refinement pass open.
"""

from pathlib import Path

import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.utils.data import DataLoader, TensorDataset

import torchsketch as ts
from tests.lightning.helpers import QUIET, Resumable, Towers, make_trainer
from torchsketch.lightning import Batch, SimilarityCallback, SketchCallback

FOLDER = Path(__file__).parent


def rows():
    """By formula, as a random generator's numbers may change between versions of torch."""
    time = torch.arange(80, dtype=torch.float64)[:, None]
    a = (time * torch.arange(1, 8) / 3).sin() / torch.arange(1, 8) + 1
    b = (time * torch.arange(1, 7) / 3 + 0.5).sin() - 2
    return a, b


def make_callback(**options):
    sketch = ts.MomentSketch(3, exact_up_to=0)
    return SketchCallback(
        Batch(0), Batch(1), sketch=sketch, heads="pls", components=1, refine=True, **options
    )


def make_similarity():
    return SimilarityCallback({"a": Batch(0), "b": Batch(1)})


def fit(*callbacks, ckpt_path=None):
    loader = Resumable(DataLoader(TensorDataset(*rows()), batch_size=20))
    trainer = make_trainer(*callbacks, **QUIET, max_epochs=2, precision="64-true")
    trainer.fit(Towers(), loader, ckpt_path=ckpt_path)


def save_at_step_6(trainer, *_):
    if trainer.global_step == 6:
        path = FOLDER / f"format_{ts.MomentSketch().state_dict()['format_version']}.ckpt"
        assert not path.exists()
        trainer.save_checkpoint(path, weights_only=False)


if __name__ == "__main__":
    fit(make_callback(), make_similarity(), LambdaCallback(on_train_batch_end=save_at_step_6))
