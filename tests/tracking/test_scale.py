"""A tracker on many layers, on huge ones and on many ranks: its memory, its work and its rows."""

import sys

import lightning as L
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchsketch as ts
from tests.allocations import LargestAllocation, PeakBytes
from tests.lightning.helpers import QUIET, make_trainer
from tests.lightning.processes import run_python
from tests.simulated_device import DEVICE, SimulatedDevice
from tests.tracking import scale_ranks
from tests.tracking.by_hand import assert_tracks, hooked
from torchsketch.lightning import TrackerCallback


class Masked(nn.Module):
    def __init__(self, count=1):
        super().__init__()
        self.layers = nn.ModuleList(nn.Identity() for _ in range(count))

    def forward(self, x, mask=None):
        return [layer(x) for layer in self.layers]


@pytest.mark.parametrize("bad", [0, -1, 1e9, "1GB"])
def test_max_bytes_is_a_positive_integer(bad):
    with pytest.raises((TypeError, ValueError), match="max_bytes must be"):
        ts.Tracker(Masked(), "layers.*", max_bytes=bad)
    with pytest.raises((TypeError, ValueError), match="max_bytes must be"):
        TrackerCallback(nn.Linear, max_bytes=bad)


def test_in_training_the_rows_that_autograd_keeps_are_not_held_a_second_time():
    class Trained(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.layers = nn.Sequential(*(nn.Linear(32, 32) for _ in range(24)))

        def training_step(self, batch):
            return self.layers(batch).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.01)

    def peak(*callbacks):
        with PeakBytes() as found:
            make_trainer(*callbacks, **QUIET).fit(Trained(), DataLoader([rows, rows], None))
        return found.most

    rows = torch.randn(4096, 32)
    callback = TrackerCallback(nn.Linear, of="input", max_bytes=6 * rows.nbytes)
    assert peak(callback) - peak() <= 6 * rows.nbytes
    assert {one.n_samples for one in callback.sketches.values()} == {2 * len(rows)}


@pytest.mark.parametrize("shape", [(1, 4000), (40, 100), (3, 1333)])
@pytest.mark.parametrize("on_device", [False, True])
def test_a_tensor_beyond_the_budget_is_taken_in_pieces_and_still_shared(shape, on_device):
    x, mask = torch.randn(*shape, 50).bfloat16(), torch.rand(shape) < 0.8
    model, budget = Masked(2), x.nbytes
    tracker = ts.Tracker(model, "layers.*", reduce="tokens", mask="mask", max_bytes=budget)
    with SimulatedDevice():
        given = [one.to(DEVICE) if on_device else one for one in (x, mask)]
        with LargestAllocation() as largest, tracker:
            model(*given)
        tracker.to("cpu")
    assert largest.nbytes <= budget / 2
    assert_tracks(tracker, {name: [x[mask]] for name in tracker})
    assert len(tracker.state_dict()["sketches"]) == 1


def test_a_bad_row_in_a_later_piece_leaves_the_layer_as_it_was():
    good, bad = torch.randn(2, 2000, 20)
    bad[-1] = torch.nan
    with ts.Tracker(model := Masked(), "layers.*", max_bytes=good.nbytes) as tracker:
        model(good)
        with pytest.raises(ValueError, match=r"'layers\.0' had rows refused"):
            model(bad)
    assert_tracks(tracker, {"layers.0": [good]})


def test_python_work_is_linear_in_the_layers_when_the_budget_holds_two():
    def calls(count):
        model, total = nn.Sequential(*(nn.Linear(8, 8) for _ in range(count))), 0

        def note(*_):
            nonlocal total
            total += 1

        rows = torch.randn(64, 8)
        tracker = ts.Tracker(model, nn.Linear, max_bytes=4 * rows.nbytes)
        with hooked(model, "output") as seen, tracker:
            sys.setprofile(note)
            try:
                model(rows)
            finally:
                sys.setprofile(None)
        assert_tracks(tracker, seen)
        return total

    calls(4)  # for what the first call imports
    assert calls(96) <= 4.2 * calls(24)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("half_life", [None, 500])
def test_on_a_device_rows_wait_in_half_precision_and_give_the_sketches_of_float32(dtype, half_life):
    class Apart(Masked):
        def forward(self, x, mask):
            return [layer(own) for layer, own in zip(self.layers, x, strict=True)]

    def tracked(dtypes, device):
        sketch = ts.FrequentDirections(8, tail=True, half_life=half_life, buffer_rows=600)
        options = {"sketch": sketch, "mask": "mask", "reduce": "tokens"}
        with ts.Tracker(model := Apart(3), "layers.*", **options) as tracker:
            for x, mask, own in zip(batches, masks, dtypes, strict=True):
                x = [one.to(own).to(device) for one in x]
                model(x, mask.to(device))
                stream = tracker._store._sketches["layers.0"]._stream
                waiting.append(stream.waiting_bytes // max(stream.n_waiting, 1))
        return ts.from_state_dict(tracker.to("cpu").state_dict())

    # Rows of rank 5 are kept to rounding, and their squares overflow float16.
    batches = (torch.randn(7, 3, 4, 50, 5).round() @ (300 * torch.randn(5, 40)).round()).to(dtype)
    masks, waiting = torch.rand(7, 4, 50) < 0.9, []
    with SimulatedDevice():
        found = tracked([dtype] * 5 + [torch.float32, dtype], DEVICE)
    assert waiting[:2] == [40 * 2] * 2
    for name, expected in tracked([torch.float32] * 7, "cpu").items():
        for read in (ts.Sketch.mean, lambda one: one.covariance().to_dense()):
            ours, theirs = read(found[name]), read(expected)
            assert (ours - theirs).norm() <= 1e-4 * theirs.norm()
        ranks = (ts.metrics.effective_rank(one) for one in (found[name], expected))
        assert next(ranks) == pytest.approx(next(ranks), rel=0.01)


def test_on_a_device_stacked_tails_equal_those_of_single_sketches():
    class Apart(Masked):
        def forward(self, x):
            return [layer(own) for layer, own in zip(self.layers, x, strict=True)]

    widths = (30, 30, 4200, 4200)  # the wider ones are folded
    batches = [[torch.randn(300, width) for width in widths] for _ in range(4)]
    sketch = ts.FrequentDirections(4, tail=True, certify=False, half_life=900, buffer_rows=300)
    with SimulatedDevice(), ts.Tracker(model := Apart(4), "layers.*", sketch=sketch) as tracker:
        for batch in batches:
            model([one.to(DEVICE) for one in batch])
    with SimulatedDevice():
        tracker.to("cpu")
    for place, found in enumerate(tracker.values()):
        alone = sketch.clone()
        for batch in batches:
            alone.update(batch[place])
        tails = (one.state_dict()["stream"]["tail"] for one in (found, alone))
        torch.testing.assert_close(*tails, rtol=0, atol=1e-4)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_python("-m", "tests.tracking.scale_ranks", cwd=folder)
    return [torch.load(folder / f"{rank}.pt") for rank in range(scale_ranks.RANKS)]


def test_all_reduce_holds_little_beside_its_result(ranks):
    for found in ranks:
        assert found["counts"] == dict.fromkeys(found["layers"], 3 * 70)
        assert list(found["counts"]) == found["layers"]
        assert found["peak"] <= 1.4


def test_all_reduce_refuses_plain_shards_of_a_layer(ranks):
    for found in ranks:
        assert "different rows of '0', so they hold plain shards" in found["shards"]


@pytest.mark.parametrize(("case", "batches"), [("whole", 2), ("both", 2), ("hybrid", 4)])
def test_all_reduce_counts_each_batch_of_a_sharded_model_once(ranks, case, batches):
    if case not in ranks[0]:
        pytest.skip("this torch has no FSDP on the CPU")
    outputs = [scale_ranks.network()(scale_ranks.batch(one)).detach() for one in range(batches)]
    for found in ranks:
        assert_tracks(ts.from_state_dict(found[case]), {"1": outputs})
