"""Whatever trains can be loaded, with Lightning's own callbacks and NumPy's numbers."""

import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks as stock
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, TensorDataset

import torchcpm
from tests.support import close, simulate
from torchcpm.lightning import CPMModule, TableDataModule, TabularCPM
from torchcpm.lightning.checkpoints import read_checkpoint

DATA = torchcpm.load_nhanes()[:300]
SMALL = {"hidden": [8], "n_members": 2, "max_steps": 80}
CALLBACKS = {
    "ema": lambda: stock.EMAWeightAveraging(decay=0.9),
    "averaging": stock.WeightAveraging,
    "swa": lambda: stock.StochasticWeightAveraging(np.float64(0.01), 1, device=None),
    "stopping": lambda: stock.EarlyStopping("val_nll"),
    "pruning": lambda: stock.ModelPruning("l1_unstructured", amount=0.3),
    "accumulation": lambda: stock.GradientAccumulationScheduler({1: 2}),
    "finetuning": lambda: stock.BackboneFinetuning(9),
    "rate finder": lambda: stock.LearningRateFinder(num_training_steps=25),
    "batch finder": lambda: stock.BatchSizeFinder(init_val=64, max_trials=1),
    "monitor": stock.LearningRateMonitor,
    "spikes": stock.SpikeDetection,
    "timer": lambda: stock.Timer("00:01:00:00"),
    "summary": stock.ModelSummary,
}


def tables():
    return TableDataModule(DATA, "mercury", ["age", "sex"], batch_size=64)


@pytest.mark.filterwarnings("ignore:The provided params to be frozen|SWA is currently only")
@pytest.mark.parametrize(
    ("name", "options"),
    [pytest.param(name, {"hidden": [8]}, id=f"one-{name}") for name in CALLBACKS]
    + [
        pytest.param(name, {"ensemble": SMALL}, id=f"ensemble-{name}")
        for name in CALLBACKS
        if name not in ("pruning", "rate finder")
    ],
)
def test_a_checkpoint_loads_and_predicts_as_the_trained_model(trainer, name, options, tmp_path):
    model = TabularCPM(**options)
    run = trainer(3, callbacks=[CALLBACKS[name]()], logger=CSVLogger(tmp_path), log_every_n_steps=1)
    run.fit(model, tables())
    run.save_checkpoint(tmp_path / "last.ckpt")
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["state_dict"]
    loaded = TabularCPM.load(tmp_path / "last.ckpt")
    close(loaded.predict_distribution(DATA).cdf(1.0), model.predict_distribution(DATA).cdf(1.0))


@pytest.mark.parametrize("name", ["ema", "swa"])
def test_weight_averaging_averages_a_model_that_builds_itself(trainer, name):
    def train(callbacks, built):
        torch.manual_seed(0)
        model, rows = TabularCPM([8]), tables()
        if built:
            model.build(rows)
        trainer(3, callbacks=callbacks).fit(model, rows)
        return torch.nn.utils.parameters_to_vector(model.parameters())

    averaged = train([CALLBACKS[name]()], built=False)
    close(averaged, train([CALLBACKS[name]()], built=True))
    assert not torch.allclose(averaged, train([], built=False))


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
def test_numpy_options_leave_a_checkpoint_that_is_safe_to_open(trainer, tmp_path):
    (X, y), rate = simulate(50), np.logspace(-3, -1, 3)[1]
    head = torchcpm.CPMHead.from_outcomes(y, bounds=(np.float64(0.3), None))
    columns = np.array(["age", "sex"])
    for model, rows in [
        (
            TabularCPM(np.array([4]), bounds=(DATA["mercury"].quantile(0.3), None), lr=rate),
            TableDataModule(DATA, "mercury", list(columns)),
        ),
        (TabularCPM(ensemble={**SMALL, "learning_rate": rate, "n_members": np.int64(2)}), tables()),
        (
            CPMModule(torch.nn.Linear(2, 1), head, rate, rate, np.int64(9), np.array([0.1, 0.9])),
            DataLoader(TensorDataset(X.float(), y), 25),
        ),
    ]:
        run = trainer(limit_val_batches=0)
        run.fit(model, rows)
        run.save_checkpoint(tmp_path / "run.ckpt")
        assert (
            torch.load(tmp_path / "run.ckpt", weights_only=True)["hyper_parameters"]
            == model.hparams
        )


def test_opening_a_checkpoint_on_an_unsafe_torch_says_so(monkeypatch, tmp_path):
    torch.save({"a": 1}, tmp_path / "file")
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.9.1"))
    with pytest.warns(UserWarning, match="crafted checkpoint"):
        assert read_checkpoint(tmp_path / "file") == {"a": 1}


def test_an_interrupted_validation_does_not_enter_the_next(trainer):
    def interrupt(*arguments, **_):
        if arguments[4] == 1:
            raise ZeroDivisionError

    X, y = simulate(90)
    model = CPMModule(torch.nn.Linear(2, 1), torchcpm.CPMHead.from_outcomes(y))
    first, second = (
        DataLoader(TensorDataset(X.float()[r], y[r]), 15) for r in (slice(45), slice(45, 90))
    )
    with pytest.raises(ZeroDivisionError):
        trainer(callbacks=[stock.LambdaCallback(on_validation_batch_end=interrupt)]).validate(
            model, first
        )
    (scores,) = trainer().validate(model, second, verbose=False)
    close(scores["val_nll"], model.head.nll(model.backbone(X.float()[45:]), y[45:]), 1e-6)
