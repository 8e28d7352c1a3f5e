"""Two pairs of towers that learn on the top and bottom halves of Fashion-MNIST's images."""

import lightning as L
import torch
from torch import Tensor, nn
from torch.nn import functional as F


class Contrastive(L.LightningModule):
    """Two strided convolutions, a 512-wide layer and a projection, trained by InfoNCE.

    ``wide`` has 2,688 features and ``narrow`` 512.
    """

    def __init__(self) -> None:
        super().__init__()
        self.top, self.bottom = (self.tower() for _ in range(2))

    def tower(self) -> nn.Module:
        wide = nn.Sequential(
            *(nn.Conv2d(1, 32, 3, stride=2, padding=1), nn.ReLU()),
            *(nn.Conv2d(32, 96, 3, stride=2, padding=1), nn.ReLU(), nn.Flatten()),
        )
        narrow = nn.Sequential(nn.Linear(2688, 512), nn.ReLU())
        return nn.ModuleDict({"wide": wide, "narrow": narrow, "out": nn.Linear(512, 64)})

    def forward(self, images: Tensor) -> list[Tensor]:
        pairs = zip((self.top, self.bottom), images.chunk(2, dim=2), strict=True)
        return [tower.out(tower.narrow(tower.wide(half))) for tower, half in pairs]

    def training_step(self, batch: list[Tensor]) -> Tensor:
        top, bottom = map(F.normalize, self(batch[0]))
        logits, match = 10 * top @ bottom.T, torch.arange(len(top), device=top.device)
        return (F.cross_entropy(logits, match) + F.cross_entropy(logits.T, match)) / 2

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-3)


class Dying(Contrastive):
    """Pooled convolutions of the same widths, trained as classifiers at a rate that kills units."""

    def tower(self) -> nn.Module:
        wide = nn.Sequential(
            *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Conv2d(16, 128, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        )
        narrow = nn.Sequential(nn.Linear(2688, 512), nn.ReLU())
        return nn.ModuleDict({"wide": wide, "narrow": narrow, "out": nn.Linear(512, 10)})

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return sum(F.cross_entropy(logits, batch[1]) for logits in self(batch[0]))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)
