"""Two frozen networks to evaluate, each with a loader to fit on and one that is held out.

One is a CNN that has learned from Fashion-MNIST without labels. The other is distilgpt2, by Hugging
Face, on the English messages of the gettext catalogs, with each token labelled by the next one.
"""

from typing import NamedTuple

import lightning as L
import torch
import transformers
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import _fashion, _text
from examples import digits, simclr
from torchsketch.lightning import Batch, Layer

WIDE = 4096


class Task(NamedTuple):
    name: str
    model: L.LightningModule
    loaders: list[DataLoader]
    narrow: tuple[Layer, Layer]  # two views, of which the first is also probed
    wide: tuple[Layer, Layer]
    labels: dict[int, Batch]  # by the number of classes


class TwoViews(simclr.SimCLR):
    def validation_step(self, batch: list[Tensor], index: int, dataloader_idx: int = 0) -> None:
        self(batch[0])
        self(batch[2])


def contrastive() -> Task:
    """30,000 images to fit and 10,000 held out. The second view is a fixed augmentation."""
    torch.manual_seed(0)
    model, (images, labels) = TwoViews(WIDE // 16, 512), _fashion.images()
    data = images[:40_000], labels[:40_000], simclr.augmented(images[:40_000])
    if not (path := _fashion.CACHE / "simclr.pt").exists():
        print(f"Training the network once, for the cache in {path.parent}", flush=True)
        train = DataLoader(TensorDataset(images[:30_000], labels[:30_000]), 256, shuffle=True)
        L.Trainer(max_epochs=3, limit_val_batches=0, **digits.quiet_trainer_options()).fit(
            model, train
        )
        path.parent.mkdir(exist_ok=True)
        torch.save(model.state_dict(), path)
    model.load_state_dict(torch.load(path))
    narrow, wide = ((Layer(name, 0), Layer(name, 1)) for name in ("backbone", "convolutions"))
    return Task("SimCLR", model, _loaders(data, 30_000, 256), narrow, wide, {10: Batch(1, 10)})


class NextToken(L.LightningModule):
    """``narrow`` is given the last hidden state, and ``wide`` all blocks' states side by side."""

    def __init__(self) -> None:
        super().__init__()
        self.gpt = transformers.AutoModel.from_pretrained("distilbert/distilgpt2")
        self.narrow, self.wide = nn.Identity(), nn.Identity()

    def validation_step(self, batch: list[Tensor], index: int, dataloader_idx: int = 0) -> None:
        states = self.gpt(batch[0], output_hidden_states=True).hidden_states
        for tokens in (slice(-1), slice(1, None)):
            self.narrow(states[-1][:, tokens])
            self.wide(torch.cat(states[1:], dim=-1)[:, tokens, -WIDE:])


def language_model() -> Task:
    """32,000 tokens to fit and 8,000 held out, in their order. The second view is the next token's.

    Of 10 classes, one is for all but the commonest tokens. With 100, rarer ones are left out.
    """
    transformers.logging.disable_progress_bar()
    tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    texts = tokenizer(
        [f"{pair[0].strip()}\n" for pair in _text.pairs()[:6000]], verbose=False
    ).input_ids
    ids = torch.tensor([one for text in texts for one in text])[: 1250 * 33].view(1250, 33)
    hits = ids[:, 1:, None] == ids.flatten().bincount().topk(100).indices
    ranks = torch.where(hits.any(-1), hits.byte().argmax(-1), -100)
    data = ids, ranks.where(ranks >= 0, 9).clamp_max(9), ranks
    labels = {
        10: Batch(1, 10, reduce="tokens"),
        100: Batch(2, 100, reduce="tokens", ignore_index=-100),
    }
    narrow, wide = ((Layer(n, 0, "tokens"), Layer(n, 1, "tokens")) for n in ("narrow", "wide"))
    return Task("distilgpt2", NextToken(), _loaders(data, 1000, 8), narrow, wide, labels)


def _loaders(data: tuple[Tensor, ...], fitted: int, batch: int) -> list[DataLoader]:
    parts = slice(fitted), slice(fitted, None)
    return [DataLoader(TensorDataset(*(one[part] for one in data)), batch) for part in parts]
