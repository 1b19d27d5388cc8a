"""The model for tables, through the estimator, Lightning and the command line."""

import io

import lightning
import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.support import NoFloat64, close
from torchcpm import Censored
from torchcpm.cli import main
from torchcpm.lightning import TableDataModule, TabularCPM
from torchcpm.sklearn import (
    CPMClassifier,
    CPMRegressor,
    DeepCPMClassifier,
    DeepCPMRegressor,
    engines,
)

SMALL = {"hidden": (24,), "n_members": 2, "max_steps": 120, "learning_rate": 0.02}
RANDOM, N = np.random.default_rng(0), 600
X = pd.DataFrame(
    {
        "x": RANDOM.normal(size=N),
        "lab": np.where(RANDOM.random(N) < 0.3, np.nan, RANDOM.normal(size=N)),
        "arm": RANDOM.choice(["a", "b", None], N),
        "site": pd.Categorical(RANDOM.integers(40, size=N)),
        "smokes": RANDOM.random(N) < 0.5,
    }
)
SIGNAL = (X["x"] + 2 * X["lab"].isna() + (X["arm"] == "b") - X["arm"].isna()).to_numpy(float)
Y = SIGNAL + RANDOM.normal(size=N) / 2


def deep(**options):
    return DeepCPMRegressor(**{**SMALL, "random_state": 0, **options})


@pytest.fixture(scope="module")
def fitted():
    return deep().fit(X, Y)


def test_text_gaps_and_new_categories_are_all_predicted(fitted):
    assert np.std(fitted.predict(X) - SIGNAL) < 0.35
    new = X[:50].assign(arm="never seen", site=999, x=np.nan)
    assert abs(fitted.predict(new).mean() - Y[:50].mean()) < 0.5
    with pytest.raises(ValueError, match="'x' has infinite"):
        fitted.predict(X.assign(x=np.inf))


def test_order_copies_and_the_weights_scale_change_nothing(fitted):
    order, weights = RANDOM.permutation(N), RANDOM.uniform(0.5, 2, N)
    close(deep().fit(X.iloc[order], Y[order]).predict(X), fitted.predict(X))
    close(deep().fit(pd.concat([X, X]), np.r_[Y, Y]).predict(X), fitted.predict(X), 1e-4)
    close(*(deep().fit(X, Y, weights * scale).predict(X) for scale in (1, 1000)), 1e-3)


def test_weights_choose_which_rows_are_learnt():
    shifted = np.arange(N) % 2
    model = deep().fit(X, Y + 3 * shifted, sample_weight=np.where(shifted, 100.5, 1))
    assert abs(model.predict(X).mean() - Y.mean() - 3) < 0.3


def test_a_table_of_counts_keeps_every_cell_in_training():
    x, y, counts = [[0]] * 3 + [[1]] * 3, [1, 2, 3] * 2, np.array([700, 100, 200, 100, 600, 300])
    model = DeepCPMClassifier(**SMALL, random_state=0).fit(x, y, counts)
    close(model.predict_proba([[0], [1]]).ravel(), counts / 1000, 0.04)


OUTCOMES = {
    "zeros": (np.exp(SIGNAL / 2) * (RANDOM.random(N) < 0.3), "atom"),
    "whole dollars": ((300 * np.exp(SIGNAL)).round() * (RANDOM.random(N) < 0.7), "atom"),
    "a floor": (np.maximum(Y, -0.5), "atom"),
    "visits": (RANDOM.poisson(np.exp(SIGNAL / 2)), "counts"),
    "blood pressure": ((120 + 10 * Y).round(), "continuous"),
    "rounded": (Y.round(1), "continuous"),
}


@pytest.mark.parametrize("name", OUTCOMES)
@pytest.mark.slow
def test_the_kind_of_outcome_is_recognised(name):
    y, kind = OUTCOMES[name]
    model = deep().fit(X, y)
    low = model.predict_distribution(X).icdf(0.05)
    assert model.outcome_ == kind and abs(model.predict(X).mean() / y.mean() - 1) < 0.2
    assert kind == "continuous" or low.min() == y.min()
    assert (low % 1 == 0).all() == (kind == "counts") or name == "zeros"


def test_the_kind_can_be_overruled():
    y = OUTCOMES["visits"][0]
    for options, kind in [
        ({"outcome": "continuous"}, "continuous"),
        ({"outcome": "atom"}, "atom"),
        ({"bounds": (0, None)}, "continuous"),
    ]:
        assert deep(max_steps=1, **options).fit(X, y).outcome_ == kind
    positive = deep(max_steps=1, support=(0, None)).fit(X, np.exp(Y))
    assert (positive.predict_distribution(X).icdf(1e-4) > 0).all()


@pytest.mark.parametrize(
    "model", [CPMRegressor(), deep(), CPMClassifier(), DeepCPMClassifier(**SMALL)]
)
def test_ratings_are_predicted_as_ratings(model):
    ratings = pd.Categorical(np.array([1, 2, 4, 5])[np.digitize(Y, [0, 1, 2])], range(1, 6), True)
    dist = model.fit(SIGNAL[:, None], ratings).predict_distribution(SIGNAL[:, None])
    close(dist.probs.mean(0), ratings.value_counts() / N, 0.04)
    close(dist.cdf(3), dist.probs[:, :2].sum(1))
    best = dist.mode if hasattr(model, "predict_proba") else dist.icdf(0.5)
    close(best, model.predict(SIGNAL[:, None]))


def test_a_classifier_is_the_exact_fit_in_the_declared_order():
    order = ["mild", "moderate", "grave"]
    grades, x = pd.qcut(Y, 3, order), SIGNAL[:, None]
    exact = torchcpm.fit(x, grades).cdf(x, "mild")["estimate"]
    for model in (CPMClassifier().fit(x, grades), CPMClassifier(order=order).fit(x, list(grades))):
        assert list(model.classes_) == sorted(order) and model.labels_ == order
        close(model.predict_proba(x)[:, 1], exact, 1e-5)
    with pytest.warns(UserWarning, match="alphabetical"):
        CPMClassifier().fit(x, list(grades))


def test_a_saved_estimator_opens_safely_and_on_the_command_line(fitted, tmp_path, capsys):
    fitted.save(tmp_path / "model")
    twin = DeepCPMRegressor.load(tmp_path / "model")
    assert np.array_equal(twin.predict(X), fitted.predict(X)) and twin.max_steps == 120
    X.to_csv(tmp_path / "new.csv", index=False)
    assert main(["predict", f"{tmp_path}/model", f"{tmp_path}/new.csv", "--mean"]) == 0
    close(pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"], fitted.predict(X))
    with pytest.raises(ValueError, match="holds a DeepCPMRegressor"):
        DeepCPMClassifier.load(tmp_path / "model")
    classifier = DeepCPMClassifier(max_steps=3, progress=True).fit(X, np.where(Y > 0, "yes", "no"))
    assert "Training" in capsys.readouterr().err
    classifier.save(tmp_path / "model")
    assert (DeepCPMClassifier.load(tmp_path / "model").predict(X) == classifier.predict(X)).all()


def test_the_estimator_needs_no_float64_on_a_device_without_it(monkeypatch):
    monkeypatch.setattr(engines, "lacks_float64", lambda device: True)
    model = deep(max_steps=8).fit(X, Y)
    with NoFloat64():
        assert model.predict_distribution(X).mean.isfinite().all()


def trained(table, epochs=20, path=None, seed=0, **roles):
    torch.manual_seed(seed)
    model = TabularCPM(ensemble=SMALL)
    tables = TableDataModule(table, "y", validation_fraction=0, test_fraction=0, **roles)
    run = lightning.Trainer(
        max_epochs=20,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        limit_val_batches=0,
    )
    stop = lightning.pytorch.callbacks.LambdaCallback(
        on_train_epoch_end=lambda run, _: setattr(
            run, "should_stop", run.current_epoch + 1 >= epochs
        )
    )
    run.callbacks.append(stop)
    run.fit(model, tables, ckpt_path=path, weights_only=True)
    return model, run


def test_lightning_trains_the_very_same_model(monkeypatch):
    weights = RANDOM.uniform(0.5, 2, N)
    model, _ = trained(
        X.assign(y=np.minimum(Y, 2), seen=Y < 2, w=weights), event="seen", weights="w"
    )
    seed = type("Seed", (), {"randint": lambda *_: model.schedule.seed})
    monkeypatch.setattr(engines, "check_random_state", lambda _: seed)
    estimator = deep().fit(X, Censored.from_events(np.minimum(Y, 2), Y < 2), weights)
    close(model.predict_distribution(X).sf(1.0), estimator.predict_distribution(X).sf(1.0), 1e-4)


def test_the_ensemble_resumes_as_an_unbroken_run(tmp_path):
    table = X.assign(y=Y, id=np.arange(N) // 3, o=X["x"] / 2)
    roles = {"cluster": "id", "offset": "o"}
    trained(table, 7, **roles)[1].save_checkpoint(tmp_path / "part.ckpt")
    resumed, unbroken = (
        trained(table, 20, tmp_path / "part.ckpt", 1, **roles)[0],
        trained(table, **roles)[0],
    )
    close(resumed.predict_distribution(table).mean, unbroken.predict_distribution(table).mean, 1e-5)
    assert np.std(unbroken.predict_distribution(table).mean.numpy() - SIGNAL) < 0.4


def test_the_single_networks_options_are_refused_for_the_ensemble():
    with pytest.raises(ValueError, match="'linear' is for the single network"):
        TabularCPM(linear=["x"], ensemble=True)
    with pytest.raises(ValueError, match="no option 'lr'"):
        TabularCPM(ensemble={"lr": 0.1})


@pytest.mark.parametrize("tallied", [False, True])
def test_sampling_weights_keep_every_cell_in_training(tallied):
    x, y = np.repeat([[0], [1]], 3, 0), np.array([1, 2, 3] * 2)
    counts = np.array([700, 100, 200, 100, 600, 300])
    rows = np.arange(6) if tallied else np.repeat(np.arange(6), counts)
    weights = counts / 7000 if tallied else np.full(len(rows), 0.5)
    model = DeepCPMClassifier(**SMALL, random_state=0).fit(x[rows], y[rows], weights)
    close(model.predict_proba([[0], [1]]).ravel(), counts / 1000, 0.05)


def test_a_fractional_limit_rules_out_counts():
    assert deep(support=(0.5, None), max_steps=5).fit(X, np.arange(N) % 5 + 1).outcome_ != "counts"


def test_the_ensemble_trains_in_float64_and_refuses_what_cannot_work():
    tables = TableDataModule(X.assign(y=Y), "y")
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    model = TabularCPM(ensemble=SMALL)
    lightning.Trainer(max_epochs=3, precision="64-true", **quiet).fit(model, tables)
    assert model.predict_distribution(X).mean.isfinite().all()
    callbacks = lightning.pytorch.callbacks
    for callback in (callbacks.LearningRateFinder(), callbacks.ModelPruning("l1_unstructured")):
        with pytest.raises(ValueError, match=f"{type(callback).__name__} cannot work"):
            lightning.Trainer(max_epochs=1, callbacks=[callback], **quiet).fit(
                TabularCPM(ensemble=SMALL), tables
            )


@pytest.mark.parametrize(
    "options",
    [{"n_members": 10**6}, {"knots": 10**9}, {"batch_size": 10**10}, {"hidden": (10**5, 10**5)}],
    ids=str,
)
def test_a_size_beyond_its_limit_is_refused_by_name(options):
    message = f"{next(iter(options))} is .*limit is"
    with pytest.raises(ValueError, match=message):
        DeepCPMRegressor(**options).fit([[1], [2], [3]], [1, 2, 3])
    with pytest.raises(ValueError, match=message):
        TabularCPM(ensemble=options)


def test_columns_go_by_position_once_shap_has_blanked_their_names():
    X = pd.DataFrame({"b": np.arange(30.0), "a": ["u", "v"] * 15})
    model = DeepCPMRegressor(max_steps=3, hidden=(4,), random_state=0).fit(X, np.arange(30.0) ** 2)
    expected = model.predict(X)
    model.feature_names_in_ = None
    close(model.predict(X.to_numpy()), expected)
