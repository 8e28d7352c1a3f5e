"""Under each way of training, the sketch holds the right rows and the weights are unaffected."""

import copy
import pickle

import lightning as L
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import LambdaCallback, LearningRateFinder
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchsketch as ts
from tests.lightning.helpers import (
    QUIET,
    Towers,
    TowersMixin,
    assert_holds,
    hooks_in,
    make_data,
    make_loader,
    make_trainer,
)
from tests.lightning.processes import run_python
from torchsketch.lightning import Batch, Layer, Output, SketchCallback


class Manual(Towers):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.optimizers().zero_grad()
        self.manual_backward(self.step(batch, "train")["loss"])
        self.optimizers().step()


class Recomputing(Towers):
    reentrant = False

    def forward(self, a, b):
        a = a.detach().requires_grad_(torch.is_grad_enabled())
        run = checkpoint if torch.is_grad_enabled() else lambda f, a, **_: f(a)
        return run(self.left, a, use_reentrant=self.reentrant), self.right(b)


class Reentrant(Recomputing):
    reentrant = True


class Late(Towers):
    def __init__(self):
        super().__init__()
        del self.right

    def configure_model(self):
        self.right = nn.Linear(6, 5)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (Towers, {}),
        (Towers, {"precision": "bf16-mixed"}),
        (Towers, {"precision": "bf16-true"}),
        (Towers, {"precision": "64-true"}),
        (Towers, {"accumulate_grad_batches": 4}),
        (Towers, {"val_check_interval": 2}),
        (Towers, {"barebones": True}),
        (Manual, {}),
        (Recomputing, {}),
        (Reentrant, {}),
        (Late, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::torchsketch.SketchWarning")
def test_training_is_bit_identical_and_the_rows_are_right(build, options):
    def train(*callbacks):
        model = build()
        trainer = make_trainer(*callbacks, max_epochs=2, **options)
        trainer.fit(model, make_loader(shuffle=True), make_loader(32, seed=1))
        return model, torch.get_rng_state()

    exact = SketchCallback("left", "right", heads=("cca", "pls"), components=2, metrics="svcca")
    small = ts.MomentSketch(3, exact_up_to=0)
    refined = SketchCallback(
        "left", "right", sketch=small, heads="cca", components=1, refine=True, name="refined"
    )
    random = SketchCallback("left", sketch=ts.RandomProjection(4), name="random")
    (plain, plain_rng), (watched, watched_rng) = train(), train(exact, refined, random)

    torch.testing.assert_close(watched.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert torch.equal(watched_rng, plain_rng)
    assert_holds(exact.sketch, *watched.rows(steps=slice(6, None)))
    wide = options.get("precision") == "64-true"
    assert exact.sketch.dtype == (torch.float64 if wide else torch.float32)
    assert refined.sketch.n_samples == random.sketch.n_samples == 96


def test_a_recomputed_call_is_not_a_second_call():
    with pytest.raises(RuntimeError, match=r"ran 1 time\(s\)"):
        make_trainer(SketchCallback(Layer("left.0", call=1))).fit(Recomputing(), make_loader())


@pytest.mark.parametrize("whole", [True, False])
def test_compiled_models_compile_a_bounded_number_of_times_and_train_the_same(whole):
    def train(*callbacks):
        torch.compiler.reset()
        graphs = []

        def backend(graph, inputs):
            graphs.append(graph)
            return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

        model = Towers()
        if not whole:
            model.left = torch.compile(model.left, backend=backend)
        runs = torch.compile(model, backend=backend) if whole else model
        counts = []
        count = LambdaCallback(on_train_epoch_end=lambda *_: counts.append(len(graphs)))
        make_trainer(count, *callbacks, max_epochs=2).fit(runs, make_loader(), make_loader(32, 1))
        assert 0 < counts[0] == counts[1]
        return model

    # The sanity check compiles first, and every other step captures nothing.
    training = SketchCallback("left.3", "right", every_n_steps=2)
    validation = SketchCallback("left.3", "right", stage="validate", name="validation")
    plain, watched = train(), train(training, validation)
    torch.testing.assert_close(watched.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert_holds(training.sketch, *watched.rows(steps=slice(6, None, 2)))
    assert_holds(validation.sketch, *watched.rows("validate", slice(2, None)))


@pytest.mark.parametrize(("window", "steps"), [("epoch", slice(12, None)), ("all", slice(None))])
def test_the_window_covers_the_last_epoch_or_all_of_them(window, steps):
    model, callback = Towers(), SketchCallback("left", "right", window=window)
    make_trainer(callback, max_epochs=3).fit(model, make_loader(90), make_loader(32, seed=1))
    assert_holds(callback.sketch, *model.rows(steps=steps))


@pytest.mark.parametrize(("window", "steps"), [("epoch", slice(6, None)), ("all", slice(None))])
def test_a_second_fit_is_another_epoch(window, steps):
    model, callback = Towers(), SketchCallback("left", "right", window=window)
    for _ in range(2):
        make_trainer(callback).fit(model, make_loader())
    assert_holds(callback.sketch, *model.rows(steps=steps))


def test_every_n_steps_counts_batches_and_not_optimizer_steps():
    model, callback = Towers(), SketchCallback("left", "right", every_n_steps=4)
    make_trainer(callback, accumulate_grad_batches=3).fit(model, make_loader())
    assert_holds(callback.sketch, *model.rows(steps=slice(None, None, 4)))


def test_a_given_sketch_supplies_the_first_rows_and_is_not_changed():
    a, _, _ = make_data()
    given = ts.MomentSketch(half_life=40).update(a[:10])
    callback = SketchCallback(Batch(0), sketch=given, window="all")
    make_trainer(callback).fit(Towers(), make_loader())
    assert given.n_samples == 10
    ages = torch.arange(105, -1, -1)
    assert_holds(callback.sketch, torch.cat([a[:10], a]), weight=0.5 ** (ages / 40))


def test_changing_the_sketch_that_was_read_does_not_change_later_reads():
    model, callback = Towers(), SketchCallback("left", "right", window="all")
    meddle = LambdaCallback(on_train_epoch_start=lambda *_: callback.sketch.reset())
    make_trainer(callback, meddle, max_epochs=2).fit(model, make_loader())
    assert_holds(callback.sketch, *model.rows())


@pytest.mark.parametrize("stage", ["validate", "test", "predict"])
@pytest.mark.parametrize(("window", "steps"), [("epoch", slice(8, None)), ("all", slice(None))])
def test_evaluation_stages_pool_their_loaders(stage, window, steps):
    model = Towers()
    callback = SketchCallback(
        "left", Output("y"), stage=stage, window=window, heads="pls", components=2
    )
    trainer = make_trainer(callback)
    trainer.fit(model, make_loader())
    assert callback.sketch.n_samples == 0
    for _ in range(2):
        getattr(trainer, stage)(model, [make_loader(), make_loader(32, seed=1)])
    assert_holds(callback.sketch, *model.rows(stage, steps))

    features = torch.ones(2, 5, requires_grad=True)  # a head made in inference mode, in a loss
    callback.heads["pls"].x(features).sum().backward()
    torch.testing.assert_close(features.grad[0], callback.heads["pls"].x.weight.sum(0))


def test_the_sanity_check_gives_no_rows():
    model, callback = Towers(), SketchCallback("left", "right", stage="validate", window="all")
    make_trainer(callback, max_epochs=2).fit(model, make_loader(), make_loader(48, seed=1))
    assert callback.sketch.n_samples == 2 * 48
    assert_holds(callback.sketch, *model.rows("validate"))


@pytest.mark.parametrize("search", ["lr_find", "scale_batch_size", "callback"])
def test_the_tuner_leaves_no_rows_and_no_hooks(search):
    class Tunable(Towers):
        batch_size = 16

        def train_dataloader(self):
            return make_loader(batch_size=self.batch_size)

        def val_dataloader(self):
            return make_loader(32, seed=1)

        def on_fit_start(self):  # after the callbacks' hook, in which the search runs
            self.seen["train"].clear()

    model, callback = Tunable(), SketchCallback("left", "right", window="all")
    finders = [LearningRateFinder(max_lr=0.01, num_training_steps=15)] * (search == "callback")
    trainer = make_trainer(callback, *finders)
    if search == "lr_find":
        Tuner(trainer).lr_find(model, max_lr=0.01, num_training=15)
    elif search == "scale_batch_size":
        Tuner(trainer).scale_batch_size(model, max_trials=2)
    assert callback.sketch.n_samples == 0
    assert not hooks_in(model)
    trainer.fit(model)
    if finders and not model.seen["train"] and L.__version__.startswith("2.5."):
        pytest.skip("this Lightning trains no further after a LearningRateFinder")
    assert_holds(callback.sketch, *model.rows())


def test_copies_of_the_model_have_no_hooks():
    model, copies = Towers(), []
    make_trainer(
        SketchCallback("left", "right"),
        LambdaCallback(
            on_train_start=lambda *_: copies.append(copy.deepcopy(model)),
            on_train_batch_end=lambda *_: copies.append(pickle.loads(pickle.dumps(model))),
        ),
    ).fit(model, make_loader(32))
    assert len(copies) == 3
    assert not any(hooks_in(one) for one in [model, *copies])


def test_a_copy_made_inside_a_step_is_not_captured():
    class Taught(Towers):
        def forward(self, a, b):
            copy.deepcopy(self.right)(2 * b)
            return super().forward(a, b)

    model, callback = Taught(), SketchCallback("left", "right")
    make_trainer(callback).fit(model, make_loader())
    assert_holds(callback.sketch, *model.rows())


def test_a_failed_step_leaves_no_hooks_and_a_usable_callback():
    class Failing(Towers):
        def on_before_backward(self, loss):
            if self.global_step == 2:
                raise ZeroDivisionError

    model, callback = Failing(), SketchCallback("left", "right", window="all")
    with pytest.raises(ZeroDivisionError):
        make_trainer(callback).fit(model, make_loader())
    assert not hooks_in(model)
    saved = ts.from_state_dict(callback.state_dict()["sketch"])
    assert_holds(saved, *model.rows(steps=slice(2)))


def test_an_epoch_that_the_module_ends_early_leaves_no_hooks():
    class Impatient(Towers):
        def on_train_batch_start(self, batch, batch_idx):
            return -1 if batch_idx == 3 else None

        def on_train_epoch_end(self):
            assert not hooks_in(self)

    model, callback = Impatient(), SketchCallback("left", "right")
    make_trainer(callback, max_epochs=2).fit(model, make_loader())
    assert_holds(callback.sketch, *model.rows(steps=slice(3, None)))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copied_callback_continues_on_its_own(clone):
    model, callback = Towers(), SketchCallback("left", "right", window="all")
    make_trainer(callback).fit(model, make_loader())
    copied = clone(callback)
    make_trainer(copied).fit(model, make_loader())
    assert_holds(callback.sketch, *model.rows(steps=slice(6)))
    assert_holds(copied.sketch, *model.rows())


@pytest.mark.parametrize("package", [L, pytorch_lightning])
def test_the_callback_works_with_both_lightning_packages(package):
    class Model(TowersMixin, package.LightningModule):
        pass

    model, callback = Model(), SketchCallback("left", "right", heads="cca", components=2)
    assert isinstance(callback, package.Callback)
    trainer = package.Trainer(callbacks=callback, max_epochs=1, **QUIET)
    trainer.fit(model, make_loader(), make_loader(32, seed=1))
    trainer.save_checkpoint("last.ckpt")
    assert_holds(SketchCallback.load_sketch("last.ckpt"), *model.rows())
    assert "sketch/val_cca_correlation" in trainer.callback_metrics


@pytest.mark.parametrize("package", ["lightning.pytorch", "pytorch_lightning"])
def test_the_log_level_of_the_package_in_use_still_applies(package, tmp_path):
    code = f"""
import logging, {package} as package, torchsketch.lightning
for level in ("WARNING", "INFO"):
    logging.getLogger("{package}").setLevel(level)
    package.Trainer(logger=False)
"""
    assert run_python("-c", code, cwd=tmp_path).count("GPU available") == 1
