"""How batches add up to a step and to an epoch, and how the rates move between steps."""

import math

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lightning.pytorch.callbacks import BackboneFinetuning, LambdaCallback
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader

import torchcpm
from tests.support import close
from torchcpm.lightning import CPMModule, TableDataModule, TabularCPM

pytestmark = pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
ROWS = 12


class PlainDescent(CPMModule):
    """Unlike Adam, this shows the size of a gradient."""

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.lr)


def sequences(length=3):
    torch.manual_seed(0)
    return {
        "x": torch.randn(ROWS, length, 2),
        "y": torch.randn(ROWS, length),
        "weights": torch.rand(ROWS, length) * torch.tensor([0, 1, 9, 0, 0, 3] * 2)[:, None],
        "mask": torch.rand(ROWS, length) < 0.7,
    }


def batches(rows, size, sized=True):
    parts = [{k: v[at : at + size] for k, v in rows.items()} for at in range(0, ROWS, size)]
    return DataLoader(parts, batch_size=None) if sized else iter(parts)


def module(rows, kind=PlainDescent, **options):
    torch.manual_seed(0)
    return kind(torch.nn.Linear(2, 1), torchcpm.CPMHead.from_outcomes(rows["y"]), **options)


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(1, 5), st.integers(2, 5), st.sampled_from([None, 0.05]), st.booleans())
def test_accumulated_batches_step_as_one_large_batch(trainer, size, count, clip, sized):
    rows, found = sequences(), []
    for batch_size, accumulated in ((size * count, 1), (size, count)):
        model = module(rows, lr=0.5)
        run = trainer(accumulate_grad_batches=accumulated, gradient_clip_val=clip)
        run.fit(model, batches(rows, batch_size, sized))
        found.append(parameters_to_vector(model.parameters()))
    close(*found, 1e-5)


def test_a_subclass_penalty_keeps_its_size_under_accumulation(trainer):
    class Penalised(PlainDescent):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) + self.backbone.weight.square().sum()

    rows, found = {name: sequences()[name] for name in "xy"}, []
    for count in (1, 3):
        model = module(rows, Penalised, lr=0.1)
        trainer(accumulate_grad_batches=count).fit(model, batches(rows, 6 // count))
        found.append(model.backbone.weight)
    close(*found, 1e-5)


def test_the_ensemble_accumulates_different_batches(trainer):
    losses = []
    record = LambdaCallback(on_before_backward=lambda _, __, loss: losses.append(loss.item()))
    model = TabularCPM(ensemble={"hidden": [4], "n_members": 1, "max_steps": 60})
    run = trainer(accumulate_grad_batches=3, callbacks=[record])
    run.fit(model, TableDataModule(torchcpm.load_nhanes()[:200], "mercury", ["age"]))
    assert len(set(losses)) == len(losses) == 3 and run.global_step == 1


@pytest.mark.parametrize("count", [1, 2])
def test_train_nll_covers_each_epoch(trainer, count):
    rows, ends = sequences(), []
    model = module(rows, lr=0.0)

    def record(run, _):
        ends.append(run.callback_metrics["train_nll"].item())
        expected = model.head.nll(model.backbone(rows["x"]), **{k: rows[k] for k in list(rows)[1:]})
        close(ends[-1], expected, 1e-5)
        model.head.shift.data += 1

    callbacks = [LambdaCallback(on_train_epoch_end=record)]
    run = trainer(2, accumulate_grad_batches=count, callbacks=callbacks)
    run.fit(model, batches(rows, 5))
    assert ends[0] != ends[1] == pytest.approx(run.logged_metrics["train_nll"].item())


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
def test_an_unfrozen_backbone_joins_the_schedule_and_resumes(trainer, tmp_path):
    rows = sequences()

    def train(epochs, path=None):
        rates = []

        def record(_, __, optimiser):
            rates.append([group["lr"] for group in optimiser.param_groups])

        model = module(rows, CPMModule, lr=0.1, decay_steps=9)
        callbacks = [BackboneFinetuning(1), LambdaCallback(on_before_optimizer_step=record)]
        run = trainer(epochs, callbacks=callbacks)
        run.fit(model, batches(rows, 4), ckpt_path=path, weights_only=True)
        run.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return rates

    rates = train(3)
    cosine = [0.001 + 0.099 * math.cos(math.pi * step / 18) ** 2 for step in range(9)]
    close([each[1] for each in rates], cosine)
    close([each[2] for each in rates[3:6]], [rate / 10 for rate in cosine[3:6]])
    train(2)
    close(train(3, tmp_path / "2.ckpt"), rates[6:])


@pytest.mark.parametrize("conditioning", ["shift", "scale"])
@pytest.mark.parametrize("shape", [(4, 1), (1, 1), (4, 2, 1), (4, 1, 1)])
def test_a_last_dimension_of_one_is_a_short_sequence(trainer, conditioning, shape):
    head = torchcpm.SmoothCPMHead.from_outcomes(torch.randn(30), conditioning=conditioning)
    model = CPMModule(torch.nn.Linear(3, head.in_features), head)
    x, y, offset = torch.randn(*shape, 3), torch.randn(shape), torch.randn(shape)
    given = {"weights": torch.rand([1] * len(shape)), "mask": y >= y.median(), "entry": y - 1}
    eta = model.backbone(x).detach()
    eta[..., 0] += offset
    batch, expected = {"x": x, "y": y, "offset": offset, **given}, head.nll(eta, y, **given)
    close(model.training_step(batch, 0), expected, 1e-5)
    (scores,) = trainer().test(model, DataLoader([batch], batch_size=None), verbose=False)
    close(scores["test_nll"], expected, 1e-5)


def test_mistakes_are_named(trainer, tmp_path):
    rows = sequences()
    model = module(rows)
    with pytest.warns(UserWarning, match="'weight' is ignored.*'weights'"):
        model.training_step({"x": rows["x"], "y": rows["y"], "weight": 1, "id": 7}, 0)
    with pytest.raises(ValueError, match="backbone returned a tuple"):
        CPMModule(torch.nn.GRU(2, 1), model.head).training_step(rows, 0)
    with pytest.raises(ValueError, match="ensemble is 'yes'"):
        TabularCPM(ensemble="yes")
    with pytest.raises(ValueError, match="not a TabularCPM's"):
        TabularCPM().on_load_checkpoint({"state_dict": model.state_dict()})
    with pytest.raises(ValueError, match="knots is 1,000,000,000"):
        torchcpm.SmoothCPMHead.from_outcomes(rows["y"], knots=10**9)
    assert len(TableDataModule(torchcpm.load_nhanes()[:50], "mercury").train_dataloader()) == 1


def test_loading_a_table_model_draws_no_random_numbers(trainer, tmp_path):
    run = trainer()
    run.fit(TabularCPM([4]), TableDataModule(torchcpm.load_nhanes()[:50], "mercury", ["age"]))
    run.save_checkpoint(tmp_path / "run.ckpt")
    before = torch.get_rng_state()
    TabularCPM.load(tmp_path / "run.ckpt")
    assert torch.equal(torch.get_rng_state(), before)
