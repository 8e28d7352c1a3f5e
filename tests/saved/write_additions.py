"""Write the fixture of the classes that came after format_4.pt. It is never written again."""

import torch
from torch import nn

import torchsketch as ts
from tests.saved.write import FOLDER
from torchsketch.torchmetrics import LinearCKA


class Fork(nn.Module):
    """a and b share their input, and d never runs."""

    def __init__(self):
        super().__init__()
        self.a, self.b, self.c, self.d = (nn.Identity() for _ in range(4))

    def forward(self, x, y):
        return self.a(x), self.b(x), self.c(y)


def make_tracker(model):
    return ts.Tracker(model, "*", of="input", sketch=ts.MomentSketch(8, exact_up_to=25))


def outputs(head, x, y):
    if isinstance(head, ts.LDAHead):
        return head(x[:3]).exp(), head.mahalanobis(x[:3])
    return head.views[0](x[:3]), head.views[1].inverse(head.views[1](y[:3]))


def main():
    saved = torch.load(FOLDER / "format_4.pt", weights_only=True)
    x, y, model, metric = saved["x"], saved["y"], Fork(), LinearCKA()
    joint = ts.MomentSketch().update(torch.cat([x, y], dim=1))
    heads = {
        "lda": ts.lda(ts.MomentSketch().update(x, torch.eye(4)[y[:, :3].argmax(1)])),
        "multiview": ts.multiview_cca(joint, 2, widths=[30, 24]),
    }
    with make_tracker(model) as tracker:
        model(x[:140], y[:140])
        model(x[140:], y[140:])
    metric.persistent(True)
    metric.update(x, y)
    found = {n: {"state": h.state_dict(), "output": outputs(h, x, y)} for n, h in heads.items()}
    with (FOLDER / "additions.pt").open("xb") as file:
        states = {"tracker": tracker.state_dict(), "metric": metric.state_dict()}
        torch.save({"heads": found, **states}, file)


if __name__ == "__main__":
    main()
