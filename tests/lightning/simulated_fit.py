"""Run a callback under a real Trainer, with features that are on the simulated device."""

import lightning as L
import torch

from tests.lightning.helpers import QUIET, make_trainer
from tests.simulated_device import DEVICE, SimulatedDevice


class Replay(L.LightningModule):
    """Its layers ``x`` and ``y`` pass on recorded features, and it launches nothing itself."""

    def __init__(self, *recorded):
        super().__init__()
        self.bias, self.recorded = torch.nn.Parameter(torch.zeros(())), recorded
        self.x, self.y = torch.nn.Identity(), torch.nn.Identity()

    def forward(self, x, y, mask):
        return {"loss": self.bias.square(), "x": self.x(x), "y": self.y(y), "mask": mask}

    def training_step(self, step):
        return self(*(one[step] for one in self.recorded))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


def fit_on_device(callback, x, y, masks):
    """The device, with the counts of one epoch. The tensors have a first axis of steps."""
    with SimulatedDevice() as device:
        model = Replay(*(one.to(DEVICE) for one in (x, y, masks)))
        device.waits = device.launches = 0
        make_trainer(callback, **QUIET).fit(model, list(range(len(x))))
    return device
