"""The runs behind test_distributed.py: ``python -m tests.lightning.ranks <ddp | spawn>``.

Starting a process costs seconds, so one launch goes through many scenarios. Each rank saves what
it saw and what it ended with, and the tests do the checking.
"""

import re
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import lightning as L
import torch
import torch.distributed.checkpoint as dcp
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
from torch.utils.data import DataLoader, Subset, TensorDataset
from torchmetrics import SumMetric
from torchmetrics.classification import MulticlassAccuracy, MulticlassAveragePrecision

import torchsketch as ts
from tests import streams
from tests.lightning.helpers import Resumable, Towers, make_data, make_loader, make_trainer
from torchsketch.lightning import (
    Batch,
    Layer,
    Output,
    SimilarityCallback,
    SketchCallback,
    TrackerCallback,
)
from torchsketch.torchmetrics import LinearCKA, PairRecall, SketchMetric

RANKS = 3
BATCH_SIZES = (16, 5, 9)
EVALUATED = {1: (9, 2, 5), 2: (2, 3, 0)}  # by seed, each rank's batches to fit and then to score
# The rows to fit and to score of two sets, none of which the ranks divide
RETRIEVED = [make_data(n, seed) for seed, n in enumerate((200, 61, 151, 47))]
SHARDS_ON_CPU = torch.__version__ >= "2.6"
TIMES_VALIDATION = L.__version__ >= "2.6"


def shard(rank, seed=0, batches=4):
    """Each rank has a mean and a number of rows of its own."""
    a, b, label = make_data(batches * BATCH_SIZES[rank], seed=RANKS * seed + rank)
    return a + rank, b - rank, label


def shard_loader(rank, **options):
    return DataLoader(TensorDataset(*shard(rank, **options)), batch_size=BATCH_SIZES[rank])


class Sharded(Towers):
    def train_dataloader(self):
        return Resumable(shard_loader(self.global_rank))

    def val_dataloader(self):
        return shard_loader(self.global_rank, seed=1, batches=1)

    def predict_dataloader(self):
        return shard_loader(self.global_rank, batches=1 + self.global_rank)


class FullySharded(Sharded):
    def configure_model(self):
        from torch.distributed.fsdp import fully_shard

        for module in (self.left, self.right):
            fully_shard(module, mesh=self.device_mesh["data_parallel"])


def ddp(*callbacks, **options):
    defaults = {"strategy": "ddp", "devices": RANKS, "use_distributed_sampler": False}
    return make_trainer(*callbacks, **{**defaults, **options})


def save(scenario, trainer, **results):
    results |= {"seen": trainer.lightning_module.seen, "logged": dict(trainer.callback_metrics)}
    torch.save(results, f"{scenario}-{trainer.global_rank}.pt")


def except_on_rank_1(module, batch, outputs):
    return None if module.global_rank == 1 else batch[0]


class Communicating(Towers):
    """Runs collectives of its own while the progress bar reads the logged values on rank 0."""

    def __init__(self):
        super().__init__()
        self.count, self.counted = SumMetric(), []

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.count.update(len(batch[0]))

    def on_train_epoch_end(self):
        self.counted.append(float(self.count.compute()))
        self.trainer.save_checkpoint("by-hand.ckpt")


def run_with_defaults():
    callback = SketchCallback("left", metrics="total_variance")
    stop = EarlyStopping("sketch/total_variance", mode="max", divergence_threshold=1e9)
    # The first run makes the process group. Its timeout turns any later deadlock into a failure.
    strategy = DDPStrategy(timeout=timedelta(seconds=60))
    model = Communicating()
    trainer = ddp(callback, stop, strategy=strategy, max_epochs=2, use_distributed_sampler=True)
    trainer.fit(model, make_loader())
    save("defaults", trainer, counted=model.counted)


def run_pooling():
    paired = SketchCallback("left", "right", heads="cca", components=2, metrics="total_variance")
    partly = SketchCallback(except_on_rank_1, name="partly")
    small = ts.MomentSketch(3, exact_up_to=0)
    refined = SketchCallback(
        Batch(0), Batch(1), sketch=small, heads="pls", components=1, refine=True, name="refined"
    )
    layers = SimilarityCallback(["left", "r*"], plot=False)
    trainer = ddp(paired, partly, refined, layers, max_epochs=4)
    trainer.fit(Sharded())
    weights = trainer.lightning_module.state_dict()
    states = {"paired": paired.sketch.state_dict(), "partly": partly.sketch.state_dict()}
    states["layers"] = layers.sketch.state_dict()
    save("pooling", trainer, weights=weights, head=refined.heads["pls"].state_dict(), **states)

    trainer = ddp(max_epochs=4)
    trainer.fit(Sharded())
    save("unwatched", trainer, weights=trainer.lightning_module.state_dict())


class Evaluated(Sharded):
    """Rank 2 has no batch to score, and the others have unequal numbers of both kinds."""

    def __init__(self):
        super().__init__()
        self.allow_zero_length_dataloader_with_multiple_devices = True

    def val_dataloader(self):
        rank = self.global_rank
        return [shard_loader(rank, seed=seed, batches=n[rank]) for seed, n in EVALUATED.items()]


def run_evaluation():
    def run(scenario, path):
        callback = SketchCallback(
            ["left.1", "right"],
            Batch(2, one_hot=3),
            heads={"linear_probe": ts.linear_probe, "logistic_probe": "logistic_probe"},
            metrics="rankme",
            scores={
                "top2": MulticlassAccuracy(3, top_k=2, average="micro"),
                "map": MulticlassAveragePrecision(3),
            },
            stage="validate",
            fit_loader=0,
        )
        score = "sketch/right/val_linear_probe_map"
        saver = ModelCheckpoint(scenario, "{epoch}", monitor=score, mode="max", save_top_k=-1)
        reads = SketchCallback("right", metrics="rankme", read_every_n_steps=3, name="reads")
        stop = EarlyStopping(score, mode="max")
        trainer = ddp(callback, reads, saver, stop, max_epochs=2, enable_checkpointing=True)
        trainer.fit(model := Evaluated(), ckpt_path=path)
        heads = {name: head.state_dict() for name, head in callback.heads.items()}
        save(scenario, trainer, weights=model.state_dict(), heads=heads)

    run("evaluated", None)
    run("evaluated-again", "evaluated/epoch=0.ckpt")


def run_resumes():
    def run(scenario, path, *callbacks, **options):
        callback = SketchCallback("left", "right", window="all")
        trainer = ddp(callback, *callbacks, max_epochs=2, **options)
        trainer.fit(Sharded(), ckpt_path=path)
        save(scenario, trainer, sketch=callback.sketch.state_dict())

    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=2, save_top_k=-1)
    run("unbroken", None, saver, enable_checkpointing=True)
    run("resumed", "saved/step=2.ckpt")
    run("widened", "single.ckpt")


def drifting_rows():
    """Means that drift over 100 steps of 96 rows, and then 2,000 rows where they have settled."""
    torch.manual_seed(0)
    x, y = streams.correlated(11_600, (20, 16), shared=1, noise=2.5)
    path = 8 * (1 - torch.arange(len(x)) / 9600).clamp_min(0)[:, None] ** 2
    return [(view + path * torch.randn(view.shape[1])).float() for view in (x, y)]


class Drifting(Towers):
    def train_dataloader(self):
        ranks = self.trainer.world_size
        own = (view[self.global_rank : 9600 : ranks] for view in drifting_rows())
        return Resumable(DataLoader(TensorDataset(*own), 96 // ranks))

    def training_step(self, batch, batch_idx):
        return sum(one.sum() * 0 for one in self.parameters())


def drift_callbacks():
    options = {"heads": "cca", "components": 1}
    return [
        SketchCallback(Batch(0), Batch(1), window=window, name=window, **options)
        for window in ("epoch", "all")
    ]


def run_with_drift():
    saver = ModelCheckpoint("drift", "{step}", every_n_train_steps=50, save_top_k=-1)
    paths = {"unbroken": None, "resumed": "drift/step=50.ckpt", "widened": "alone/step=50.ckpt"}
    for name, path in paths.items():
        callbacks = drift_callbacks()
        trainer = ddp(*callbacks, *[saver] * (path is None), enable_checkpointing=path is None)
        trainer.fit(Drifting(), ckpt_path=path)
        save(f"drift-{name}", trainer, heads=[one.heads["cca"].state_dict() for one in callbacks])


def run_online_head():
    small = ts.MomentSketch(3, exact_up_to=0)
    callback = SketchCallback(
        Batch(0), Batch(1), sketch=small, heads="linear_probe", refine="online"
    )
    trainer = ddp(callback, use_distributed_sampler=True)
    trainer.fit(Towers(), make_loader(1800, batch_size=200))
    save("learning", trainer, head=callback.heads["linear_probe"].state_dict())


def run_prediction():
    callback = SketchCallback("left", "right", stage="predict")
    trainer = ddp(callback)
    trainer.predict(Sharded())
    save("predicting", trainer, sketch=callback.sketch.state_dict())


def run_with_bad_batch():
    for step in (0, 2):

        def spoiled(module, batch, outputs, step=step):
            bad = module.global_rank == 1 and module.global_step == step + 1
            return batch[0] * torch.nan if bad else batch[0]

        trainer = ddp(SketchCallback(spoiled), max_epochs=2)
        try:
            trainer.fit(Sharded())
        except RuntimeError as error:
            save(f"failing{step}", trainer, error=str(error))


def run_save_after_exception():
    def stop(trainer, *_):
        if trainer.global_step == 6:
            raise ZeroDivisionError

    def dump(trainer, *_):
        # What `save_checkpoint` does, without the barrier with which Lightning follows it.
        if trainer.is_global_zero:
            torch.save(trainer._checkpoint_connector.dump_checkpoint(), "alone.ckpt")

    crash = LambdaCallback(on_train_batch_end=stop, on_exception=dump)
    trainer = ddp(SketchCallback("left", "right", window="all"), crash, max_epochs=2)
    try:
        trainer.fit(Sharded())
    except ZeroDivisionError:
        save("alone", trainer)


def run_independent_trainers():
    rank = torch.distributed.get_rank()
    callback = SketchCallback(Batch(0))
    make_trainer(callback).fit(Towers(), shard_loader(rank))
    torch.save({"sketch": callback.sketch.state_dict()}, f"independent-{rank}.pt")


def run_fully_sharded():
    if not SHARDS_ON_CPU:
        return
    callback = SketchCallback("left", "right")
    strategy = ModelParallelStrategy(data_parallel_size=RANKS, tensor_parallel_size=1)
    trainer = ddp(callback, strategy=strategy)
    trainer.fit(FullySharded())
    trainer.save_checkpoint("sharded")
    save("fsdp", trainer, sketch=callback.sketch.state_dict())


class TensorParallel(Towers):
    def configure_model(self):
        from torch.distributed.tensor import parallel

        if not hasattr(self, "whole"):
            self.whole = torch.nn.Linear(7, 6)
            self.columns, self.rows_ = torch.nn.Linear(7, 6), torch.nn.Linear(6, 4)
            plan = {
                "whole": parallel.ColwiseParallel(use_local_output=False),
                "columns": parallel.ColwiseParallel(),
                "rows_": parallel.RowwiseParallel(),
            }
            parallel.parallelize_module(self, self.device_mesh["tensor_parallel"], plan)

    def step(self, batch, stage):
        x, y = self.whole(batch[0]), self.rows_(self.columns(batch[0]))
        self.note(stage, x.full_tensor(), y)
        return {"loss": y.square().mean(), "y": y}

    def configure_optimizers(self):
        return torch.optim.SGD(self.rows_.parameters(), lr=self.lr)


def run_tensor_parallel():
    def fit(callback, path=None, epochs=1):
        options = {"strategy": ModelParallelStrategy(), "use_distributed_sampler": True}
        trainer = ddp(callback, max_epochs=epochs, **options)
        trainer.fit(TensorParallel(), make_loader(), make_loader(32, seed=1), ckpt_path=path)
        return trainer

    for scenario, path, epochs in [("parallel", None, 1), ("parallel-resumed", "parallel", 2)]:
        callback = SketchCallback("whole", Output("y"), heads="pls", components=1, window="all")
        trainer = fit(callback, path, epochs)
        trainer.save_checkpoint(scenario)
        save(scenario, trainer, sketch=callback.sketch.state_dict())
    try:
        fit(SketchCallback("columns"))
    except RuntimeError as error:
        save("shards", trainer, error=str(error))


class Lopsided(Sharded):
    """Rank 0 has no batch in the stages named by ``empty``."""

    def __init__(self, *empty):
        super().__init__()
        self.empty, self.allow_zero_length_dataloader_with_multiple_devices = empty, True

    def loader(self, stage):
        empty = stage in self.empty and self.global_rank == 0
        return shard_loader(self.global_rank, batches=0 if empty else 2)

    def train_dataloader(self):
        return self.loader("train")

    def val_dataloader(self):
        return self.loader("validate")

    def predict_dataloader(self):
        return self.loader("predict")


def run_with_empty_loaders():
    for stage in ("validate", "predict"):
        callback = SketchCallback("left", "right", stage=stage, metrics="total_variance")
        trainer = ddp(callback)
        getattr(trainer, stage)(Lopsided(stage))
        save(f"empty-{stage}", trainer, sketch=callback.sketch.state_dict(), **callback.metrics)

    # Lightning's own checkpointing would wait for the rank that skips validation.
    options = {"max_epochs": 2, "check_val_every_n_epoch": 2, "enable_checkpointing": False}
    callback = SketchCallback("left", "right", heads="pls", components=1, window="all")
    trainer = ddp(callback, num_sanity_val_steps=0, **options)
    with warnings.catch_warnings(record=True) as caught:
        trainer.fit(Lopsided("validate"))
    warned = [str(one.message) for one in caught if one.category is ts.SketchWarning]
    save("empty-in-fit", trainer, sketch=callback.sketch.state_dict(), warned=warned)

    for stage in ("train", "validate"):
        trainer = ddp(SketchCallback("left", stage=stage), num_sanity_val_steps=0, **options)
        try:
            trainer.fit(Lopsided(stage))
        except RuntimeError as error:
            save(f"refused-{stage}", trainer, error=str(error))


def run_on_model_itself():
    callback = SketchCallback(Layer("", of="input", key="b"), Layer("", key=0))
    trainer = ddp(callback)
    trainer.fit(Sharded())
    save("itself", trainer, sketch=callback.sketch.state_dict())

    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Sequential(torch.nn.Linear(3, 2)))
    with ts.Recorder(model, x="0", y="module.0") as recorder:
        output = model(torch.ones(4, 3)).detach()
        torch.testing.assert_close(recorder.rows(), {"x": output, "y": output})


class WithExpert(Sharded):
    """Only rank 1 uses the expert."""

    def __init__(self):
        super().__init__()
        self.expert = torch.nn.Linear(6, 2).requires_grad_(False)

    def forward(self, a, b):
        if self.global_rank == 1:
            self.expert(b)
        return super().forward(a, b)


def run_tracker():
    def fit(*more, **options):
        callback = TrackerCallback(["right", "expert"], of="input", metrics="total_variance")
        trainer = ddp(callback, *more, enable_checkpointing=True, limit_val_batches=0)
        trainer.fit(WithExpert(), **options)
        return callback, trainer

    whole, trainer = fit(ModelCheckpoint("tracked", "{step}", every_n_train_steps=3))
    resumed, _ = fit(ckpt_path="tracked/step=3.ckpt")
    model = trainer.lightning_module
    with ts.Tracker(model, ["right", "expert"], of="input") as tracker:
        model(*shard(trainer.global_rank)[:2])
    merged = ts.all_reduce(tracker).state_dict()
    states = {"whole": whole.state_dict()["sketch"], "resumed": resumed.state_dict()["sketch"]}
    save("tracking", trainer, **states, merged=merged, own=tracker.state_dict())


class WithMetric(Sharded):
    """Rank 2 gives the metric no rows."""

    def __init__(self):
        super().__init__()
        self.cka = LinearCKA()

    def training_step(self, batch, batch_idx):
        self.cka.update(*(view[: 0 if self.global_rank == 2 else None] for view in batch[:2]))
        self.log("cka", self.cka, on_step=False, on_epoch=True)
        return super().training_step(batch, batch_idx)


def run_with_metric():
    trainer = ddp(limit_val_batches=0)
    trainer.fit(WithMetric())
    metric, loaded, sharded = (SketchMetric(row_count) for _ in range(3))
    metric.persistent(True)
    sharded.persistent(True)
    for _ in range(2):  # a merge must not stay in the rank's own rows
        metric.update(shard(trainer.global_rank)[0])
        metric.compute()
    with metric.sync_context():
        loaded.load_state_dict(metric.state_dict())
        dcp.save({"metric": metric}, checkpoint_id="metric")
    dcp.load({"metric": sharded}, checkpoint_id="metric")
    counts = {"rows": metric.compute(), "loaded": loaded.compute(), "sharded": sharded.compute()}
    save("metric", trainer, **counts)


def weighted_cca(sketch):
    # The automatic ridge rests on a kurtosis, whose estimate moves a little with the rows' order.
    return ts.cca(sketch, k=None, ridge=0.01).weighted()


def retrieval_callback(fit_loader):
    return SketchCallback(
        Batch(0),
        Batch(1),
        heads={"cca": weighted_cca, "probe": ts.linear_probe},
        scores={"to_y": PairRecall(3), "to_x": PairRecall(3, reverse=True)},
        stage="validate",
        fit_loader=fit_loader,
        score_loaders=fit_loader + 1,
        name=f"set{fit_loader}",
    )


class Retrieving(Towers):
    """Has the loaders of ``RETRIEVED``. Each rank takes its ``parts`` of them, if it has any."""

    def __init__(self, parts=None):
        super().__init__()
        self.parts, self.recall = parts, PairRecall(3)
        self.allow_zero_length_dataloader_with_multiple_devices = True

    def val_dataloader(self):
        sets = [TensorDataset(*one) for one in RETRIEVED]
        if self.parts is not None:
            pairs = zip(sets, self.parts[self.global_rank], strict=True)
            sets = [Subset(one, range(len(one))[part]) for one, part in pairs]
        # Loader 1 is padded by a batch of one sample, and loader 2 by a sampler of Lightning's.
        samplers = [None, None, range(len(sets[2])), None]
        return [DataLoader(one, 10, sampler=own) for one, own in zip(sets, samplers, strict=True)]

    def validation_step(self, batch, batch_idx, dataloader_idx):
        if dataloader_idx == 1:
            self.recall.update(batch[0][:, :6], batch[1])


def run_retrieval():
    none, whole, first, rest = slice(0), slice(None), slice(13), slice(13, None)
    splits = {
        "padded": None,
        "unsplit": [[whole] * 4] * RANKS,
        # Rank 1 learns late that the first fit loader has ended, and rank 2 has nothing to score.
        "uneven": [
            [first, whole, none, first],
            [none, none, first, rest],
            [rest, none, rest, none],
        ],
        "idle": [[first] * 4, [none] * 4, [rest] * 4],
    }
    for name, parts in splits.items():
        callbacks = retrieval_callback(2), retrieval_callback(0)
        trainer = ddp(*callbacks, use_distributed_sampler=parts is None)
        trainer.validate(model := Retrieving(parts), verbose=False)
        counts = [one.sketch.n_samples for one in callbacks]
        save(f"retrieval-{name}", trainer, counts=counts, own=model.recall.compute())


def run_timed_validation():
    if not TIMES_VALIDATION:
        return
    callbacks = SketchCallback("left"), TrackerCallback("left"), SimilarityCallback(["left", "r*"])
    for number, callback in enumerate(callbacks):
        trainer = ddp(callback, val_check_interval=timedelta(milliseconds=1))
        try:
            trainer.fit(Sharded())
        except ValueError as error:
            save(f"timed{number}", trainer, error=str(error))


def run_readme():
    page = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    (code,) = (b for b in re.findall(r"```python\n(.*?)```", page, re.S) if "L.Trainer(" in b)
    options = f'L.Trainer(accelerator="cpu", strategy="ddp", devices={RANKS}, '
    names = {"__name__": __name__}
    exec(code.replace("L.Trainer(", options), names)
    head = names["callback"].heads["cca"].state_dict()
    torch.save({"head": head}, f"readme-{torch.distributed.get_rank()}.pt")


def row_count(sketch):
    return sketch.n_samples


class Counting(Towers):
    """Its metric has rows before any worker starts."""

    def __init__(self):
        super().__init__()
        self.count = SketchMetric(row_count)
        self.count.update(torch.randn(7, 2))

    def on_train_end(self):
        self.count.update(torch.randn(10, 2))
        assert self.count.compute() == 7 + 10 * self.trainer.world_size


def run_spawned():
    callback = SketchCallback(Batch(0), Batch(1), heads="pls", components=2, window="all")
    make_trainer(callback, strategy="ddp_spawn", devices=2).fit(Counting(), make_loader())
    results = {"spawned": callback.sketch.state_dict(), "head": callback.heads["pls"].state_dict()}
    for seed in (1, 2):  # with no look at the callback in between
        saver = ModelCheckpoint(f"saved{seed}", every_n_train_steps=1)
        trainer = make_trainer(
            callback, saver, strategy="ddp_fork", devices=2, enable_checkpointing=True
        )
        trainer.fit(Counting(), make_loader(seed=seed))
    torch.save({**results, "forked": callback.sketch.state_dict()}, "launcher.pt")


if __name__ == "__main__":
    warnings.filterwarnings("error", message=".*(sync_dist|ran more than once)")
    if sys.argv[1] == "spawn":
        run_spawned()
    else:
        run_with_defaults()
        run_pooling()
        run_online_head()
        run_resumes()
        run_prediction()
        run_with_bad_batch()
        run_save_after_exception()
        run_independent_trainers()
        run_evaluation()
        run_with_drift()
        run_on_model_itself()
        run_tracker()
        run_with_metric()
        run_retrieval()
        run_timed_validation()
        run_readme()
        run_with_empty_loaders()
        run_fully_sharded()
        run_tensor_parallel()
