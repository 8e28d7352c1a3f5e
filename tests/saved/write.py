"""Write the fixture of the current format. One that is released must never be written again."""

from pathlib import Path

import pandas as pd
import torch

import torchsketch as ts
from tests import streams
from tests.heads.fits import FITS, x_map
from tests.kinds import BLOCK_KINDS

FOLDER = Path(__file__).parent
SEEN, HALF_LIFE = 75, 200.0
ONLINE = {
    "cca": ts.OnlineCCA(2, size=8, exact_up_to=0),
    "automatic cca": ts.OnlineCCA(2, size=8, exact_up_to=0, ridge="auto", detrend=True),
    "probe": ts.OnlineProbe(size=8, exact_up_to=0),
}


def frame(rows):
    return pd.DataFrame(rows.numpy()).add_prefix("c")


def layers_of(x, y, repeats):
    return {"x": frame(x[:, :4].repeat(repeats, 1)), "y": y[:, :3].repeat(repeats, 1)}


def main():
    torch.manual_seed(0)
    x, y = (view.float() for view in streams.correlated(150))
    weight = torch.rand(150)
    saved = {"x": x, "y": y, "weight": weight, "sketches": {}, "heads": {}}
    for kind in BLOCK_KINDS:
        # The last batch is short, so that some rows are waiting.
        sketch = kind.fit(
            x,
            y,
            weight,
            [slice(24), slice(24, 48), slice(48, 72), slice(72, SEEN)],
            half_life=HALF_LIFE,
        )
        left, right = sketch.covariance().factors
        reads = {"rows": left.T[:3] @ right, "bound": sketch.covariance().error_bound}
        saved["sketches"][kind.name] = {"state": sketch.state_dict(), **reads}

    sketch = ts.MomentSketch(8, exact_up_to=0).update(x, y)
    heads = {name: fit(sketch) for name, fit in FITS.items()}
    heads["refined cca"] = ts.refine(heads["cca"], sketch, [(x, y)])
    heads["cross-only pls"] = ts.pls(ts.CooccurringDirections(8).update(x, y), 3)
    frames = frame(x), frame(y)
    named = ts.MomentSketch().update(*frames)
    heads |= {
        "gaussian": ts.gaussian(sketch),
        "whitened pca": ts.pca(named, 3, whiten=True),
        "automatic cca": ts.cca(named, 3, ridge="auto"),
        "automatic probe": ts.linear_probe(named, ridge="auto"),
        "probe per target": ts.linear_probe(named, ridge="auto", per_target=True),
        "named probe": ts.linear_probe(named),
        "weighted cca": ts.cca(named, 3, ridge="auto").weighted(),
        "eraser": ts.erase(ts.MomentSketch().update(frames[0], y[:, :3])),
    }
    for name, head in heads.items():
        saved["heads"][name] = {"state": head.state_dict(), "output": x_map(head)(x[:3])}

    saved["online"] = {}
    for name, online in ONLINE.items():
        online = online.clone().update(x.repeat(5, 1), y.repeat(5, 1))
        saved["online"][name] = {
            "state": online.state_dict(),
            "output": x_map(online.head())(x[:3]),
        }

    labels = torch.eye(3)[y[:, :3].argmax(1)]
    logistic = ts.OnlineProbe(loss="cross_entropy", size=8).update(
        x.repeat(5, 1), labels.repeat(5, 1)
    )
    tags = (y[:, :3] > y[:, :3].mean(0)).float().repeat(5, 1)
    multilabel = ts.OnlineProbe(loss="binary_cross_entropy", size=8).update(x.repeat(5, 1), tags)
    several = ts.multiview_cca(ts.MomentSketch().update(x), 3, widths=[14, 16])
    saved["later"] = {"logistic": logistic.state_dict(), "logits": logistic.head().state_dict()}
    saved["later"] |= {"multiview": several.state_dict(), "output": logistic.head()(x[:3])}
    saved["multilabel"] = {"state": multilabel.state_dict(), "head": multilabel.head().state_dict()}
    saved["multilabel"]["score"] = multilabel.head().score(x, tags[: len(x)])

    layers = ts.LayerSketch(half_life=1e4).update(layers_of(x, y, 8))
    saved["layers"] = {"two": {"state": layers.state_dict(), "output": layers.cka(debiased=True)}}
    with (FOLDER / f"format_{sketch.state_dict()['format_version']}.pt").open("xb") as file:
        torch.save(saved, file)


if __name__ == "__main__":
    main()
