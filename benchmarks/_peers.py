"""What the sketches are raced against. Each has ``update`` and, if it approximates, ``factors``."""

import torch
from cca_zoo.stochastic import StochasticCCAEY
from sklearn.decomposition import IncrementalPCA
from torch import Tensor
from torch_incremental_pca import IncrementalPCA as TorchIncrementalPCA

import torchsketch as ts


class TextbookCOD:
    """QR and SVD of a buffer of 2·size rows, with block inserts and no checks or centring."""

    def __init__(self, size: int, width: int, device: torch.device) -> None:
        self.size, self.used, self.n = size, 0, 0
        self.buffers = torch.zeros(2, 2 * size, width, device=device)

    def update(self, x: Tensor, y: Tensor) -> None:
        self.n += len(x)
        for pair in zip(x.split(self.size), y.split(self.size), strict=True):
            for buffer, rows in zip(self.buffers, pair, strict=True):
                buffer[self.used : self.used + len(rows)] = rows
            self.used += len(pair[0])
            if self.used == 2 * self.size:
                self._shrink()

    def factors(self) -> tuple[Tensor, ...]:
        return tuple(self.buffers[:, : self.used] / (self.n - 1) ** 0.5)

    def _shrink(self) -> None:
        (qx, rx), (qy, ry) = (torch.linalg.qr(buffer.T) for buffer in self.buffers)
        u, s, vh = torch.linalg.svd(rx @ ry.T)
        size, root = self.size, (s[: self.size] - s[self.size]).sqrt()[:, None]
        torch.mm(root * u.T[:size], qx.T, out=self.buffers[0, :size])
        torch.mm(root * vh[:size], qy.T, out=self.buffers[1, :size])
        self.used = size


class Incremental:
    """An incremental PCA in its fastest setting, which overwrites the batches that it is given."""

    def __init__(self, size: int, library: str) -> None:
        self.uses_numpy = library == "scikit-learn"
        if self.uses_numpy:
            self.model = IncrementalPCA(size, copy=False)
        else:
            self.model = TorchIncrementalPCA(size, gram=True, copy=False)

    def update(self, x: Tensor) -> None:
        self.model.partial_fit(x.cpu().numpy() if self.uses_numpy else x, check_input=False)

    def factors(self) -> tuple[Tensor, ...]:
        spread = torch.as_tensor(self.model.explained_variance_).sqrt()[:, None]
        return ((torch.as_tensor(self.model.components_) * spread).float(),) * 2


def stochastic_cca(
    views: list[Tensor], held: list[Tensor], k: int, batch: int, rate: float
) -> float:
    """The held-out correlation of one epoch of cca-zoo's, with exact CCA within its directions."""
    scales = [1 / (view.std(0) + 1e-2) for view in views]
    model = StochasticCCAEY(k, random_state=0, batch_size=batch, learning_rate=rate, max_iter=1)
    try:
        model.fit([(view * scale).numpy() for view, scale in zip(views, scales, strict=True)])
    except ValueError:  # it diverged
        return 0.0
    pairs = zip(model.weights_, scales, strict=True)
    weights = [torch.from_numpy(found).float() * scale[:, None] for found, scale in pairs]
    head = ts.cca(ts.MomentSketch().update(*map(torch.mm, views, weights)), k, ridge=0)
    return float(head.score(*map(torch.mm, held, weights)).mean())
