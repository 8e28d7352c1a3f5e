"""A small CNN that learns from 28 × 28 images with no labels, by SimCLR (Chen et al., 2020)."""

import lightning as L
import torch
from torch import Tensor, nn
from torch.nn import functional as F


def augmented(images: Tensor) -> Tensor:
    """Each image turned, stretched, shifted and dimmed at random, with some noise."""
    n = len(images)
    warp = torch.eye(2, 3) + 0.15 * torch.randn(n, 2, 3)
    grid = F.affine_grid(warp.to(images), list(images.shape), align_corners=False)
    moved = F.grid_sample(images, grid, align_corners=False)
    return moved * (0.5 + torch.rand_like(moved[:, :, :1, :1])) + 0.05 * torch.randn_like(moved)


def block(channels: int, width: int) -> list[nn.Module]:
    return [nn.Conv2d(channels, width, 3, 2, 1, bias=False), nn.BatchNorm2d(width), nn.ReLU()]


class SimCLR(L.LightningModule):
    """``convolutions`` gives 16 features a channel, ``backbone`` gives ``width``."""

    def __init__(self, channels: int = 64, width: int = 256) -> None:
        super().__init__()
        blocks = *block(1, 16), *block(16, 32), *block(32, channels)
        self.convolutions = nn.Sequential(*blocks, nn.Flatten())
        self.backbone = nn.Sequential(
            nn.Linear(16 * channels, width, bias=False), nn.BatchNorm1d(width), nn.ReLU()
        )
        self.projector = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 64))

    def forward(self, images: Tensor) -> Tensor:
        return self.projector(self.backbone(self.convolutions(images)))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, _ = batch
        views = F.normalize(self(augmented(images.repeat(2, 1, 1, 1))))
        similarities = (views @ views.T / 0.2).fill_diagonal_(-torch.inf)
        partners = torch.arange(len(views), device=self.device).roll(len(images))
        return F.cross_entropy(similarities, partners)

    def validation_step(self, batch: list[Tensor], index: int, dataloader_idx: int = 0) -> None:
        self(batch[0])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=2e-3)
