import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

import torchcpm
from tests.support import censor, close, simulate
from torchcpm.lightning import CPMModule, TableDataModule, TabularCPM

X, Y = simulate(400)


def loader(*columns, size=64):
    return DataLoader(TensorDataset(*columns), size)


def module(y, kind=torchcpm.CPMHead, **options):
    return CPMModule(torch.nn.Linear(2, 1, bias=False), kind.from_outcomes(y), **options)


@pytest.mark.parametrize("kind", [torchcpm.CPMHead, torchcpm.SmoothCPMHead])
def test_logged_scores_are_weighted_means_over_all_rows(trainer, kind):
    model, weights = module(Y[:200], kind), torch.arange(400) // 100
    (scores,) = trainer().test(model, loader(X.float(), Y, weights), verbose=False)
    dist = model(X.float())
    inside = (dist.icdf(0.05) <= Y) & (dist.icdf(0.95) >= Y)
    expected = {
        "test_nll": -dist.log_prob(Y),
        "test_crps": dist.crps(Y),
        "test_coverage_90": inside,
    }
    for name, values in expected.items():
        close(scores[name], (values * weights).sum() / weights.sum(), 1e-5)
    batches = trainer().predict(model, loader(X.float()))
    close(torch.cat([batch["quantiles"][:, 1] for batch in batches]), dist.icdf(0.5), 1e-5)
    close(torch.cat([batch["mean"] for batch in batches]), dist.mean, 1e-5)


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
def test_censoring_weights_and_offsets_reach_the_exact_fit(trainer):
    y, weights, offset = censor(Y, "right"), 1 + X[:, 0], X[:, 1] ** 2 / 4
    model = module(y, lr=0.05, weight_decay=0, decay_steps=150)
    rows = TensorDataset(X.float(), y, weights, offset)
    trainer(150, limit_val_batches=0).fit(model, DataLoader([rows[:]], batch_size=None))
    close(model.backbone.weight[0], torchcpm.fit(X, y, weights=weights, offset=offset).beta, 0.01)
    (scores,) = trainer().test(model, DataLoader(rows, 64), verbose=False)
    assert list(scores) == ["test_nll", "test_concordance", "test_integrated_brier"]
    eta = model.backbone(X.float())[:, 0].detach() + offset
    close(scores["test_concordance"], torchcpm.metrics.concordance(eta, y, weights), 1e-4)


def test_the_head_gets_no_weight_decay():
    model = module(Y, weight_decay=0.5)
    groups = model.configure_optimizers().param_groups
    decay = {id(each): group["weight_decay"] for group in groups for each in group["params"]}
    assert decay.pop(id(model.backbone.weight)) == 0.5
    assert decay == {id(each): 0 for each in model.head.parameters()}


@pytest.mark.parametrize("kind", [torchcpm.CPMHead, torchcpm.SmoothCPMHead])
def test_mixed_precision_trains_and_true_half_precision_is_refused(trainer, kind):
    loaders = loader(X[:300].float(), Y[:300]), loader(X[300:].float(), Y[300:])
    mixed = trainer(2, precision="bf16-mixed")
    mixed.fit(module(Y[:300], kind), *loaders)
    assert mixed.callback_metrics["val_nll"].isfinite()
    with pytest.raises(ValueError, match="bf16-mixed"):
        trainer(precision="bf16-true").fit(module(Y, kind), *loaders)


def test_a_checkpoint_loads_without_the_training_outcomes(trainer, tmp_path):
    model, run = module(Y, lr=0.02), trainer(limit_val_batches=0)
    run.fit(model, loader(X.float(), Y), loader(X.float(), Y))
    run.save_checkpoint(tmp_path / "run.ckpt")
    for head in ({}, {"head": torchcpm.CPMHead.from_outcomes([1, 2])}):
        loaded = CPMModule.load_from_checkpoint(
            tmp_path / "run.ckpt",
            "cpu",
            weights_only=True,
            backbone=torch.nn.Linear(2, 1, bias=False),
            **head,
        )
        assert loaded.lr == 0.02 and torch.equal(loaded(X.float()).mean, model(X.float()).mean)


@pytest.fixture
def frame():
    rows = np.arange(400)
    return pd.DataFrame(
        {
            "y": Y,
            "a": X[:, 0] * 10,
            "b": X[:, 1],
            "g": [*["u", "v"] * 199, "v", "rare"],
            "id": rows // 4,
        }
    )


def test_a_resumed_run_continues_as_an_unbroken_one(trainer, frame, tmp_path):
    def train(epochs, seed, path=None):
        torch.manual_seed(seed)
        model, run = TabularCPM([8], ["a"], decay_steps=20, dropout=0.2), trainer(epochs)
        run.fit(
            model, TableDataModule(frame, "y", batch_size=64), ckpt_path=path, weights_only=True
        )
        run.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return model

    unbroken = train(4, 0)
    train(2, 0)
    resumed = train(4, 1, tmp_path / "2.ckpt")
    for a, b in zip(unbroken.parameters(), resumed.parameters(), strict=True):
        close(a, b, 1e-6)
    for loaded in (
        TabularCPM.load(tmp_path / "4.ckpt"),
        TabularCPM.load_from_checkpoint(tmp_path / "4.ckpt", "cpu"),
    ):
        close(loaded.predict_distribution(frame).mean, resumed.predict_distribution(frame).mean)


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
def test_a_run_on_a_shuffling_loader_resumes_exactly(trainer, tmp_path):
    def train(epochs, seed, path=None):
        torch.manual_seed(seed)
        model = CPMModule(torchcpm.mlp(2, [8], dropout=0.2), torchcpm.CPMHead.from_outcomes(Y))
        shuffled, run = DataLoader(TensorDataset(X.float(), Y), 64, shuffle=True), trainer(epochs)
        run.callbacks.append(ModelCheckpoint(tmp_path / f"{epochs}-{seed}", "last"))
        run.fit(model, shuffled, loader(X.float(), Y), ckpt_path=path, weights_only=True)
        return torch.nn.utils.parameters_to_vector(model.parameters())

    train(2, 0)
    close(train(4, 1, tmp_path / "2-0/last.ckpt"), train(4, 0), 1e-6)


def test_another_table_is_coded_by_the_models_own_categories(trainer, frame):
    frame["y"] = pd.qcut(frame["y"], 3, [3, 2, 1])
    model, upper = TabularCPM(bounds=(3, None)), frame[frame["y"] > 3]
    model.build(TableDataModule(frame, "y"))
    pruned = upper.assign(y=upper["y"].cat.remove_unused_categories())
    scores = [
        trainer().test(model, TableDataModule(t, "y"), verbose=False) for t in (upper, pruned)
    ]
    assert scores[0] == scores[1]


def test_the_data_module_learns_from_the_training_rows_alone(frame):
    frame.loc[3, "b"] = None
    tables = TableDataModule(frame.assign(copy=frame["id"]), "y", cluster="id", test_fraction=0.5)
    model = TabularCPM()
    model.build(tables)
    train, test = tables.splits["train"], tables.splits["test"]
    assert tables.n_dropped == 1 and sum(map(len, tables.splits.values())) == 399
    close(train.x[:, 1].mean(), 0, 1e-6)
    assert torch.equal(model.head.levels, train.y.unique())
    assert not torch.isin(test.x[:, -1], train.x[:, -1]).any()
    assert "rare" in tables.encoder.columns["g"]["categories"]
    with pytest.raises(ValueError, match="unseen category 'w'"):
        model.predict_distribution(frame[:2].assign(g="w", copy=1))


def test_a_linear_table_model_matches_the_exact_fit(trainer, frame):
    frame = frame.assign(seen=frame["id"] % 3 > 0, w=1 + frame["id"] % 2, o=frame["id"] / 100)
    options = {"weights": "w", "offset": "o"}
    tables = TableDataModule(
        frame,
        "y",
        ["a", "b"],
        event="seen",
        batch_size=400,
        validation_fraction=0,
        test_fraction=0,
        **options,
    )
    model = TabularCPM([], lr=0.05, weight_decay=0, decay_steps=150)
    trainer(150, limit_val_batches=0).fit(model, tables)
    exact = torchcpm.fit_formula("Censored.from_events(y, seen) ~ a + b", frame, **options)
    close(model.coefficients(tables), exact.beta, 0.005)
    close(
        model.predict_distribution(frame[:5]).cdf(2.0), exact.cdf(frame[:5], 2.0)["estimate"], 0.01
    )
