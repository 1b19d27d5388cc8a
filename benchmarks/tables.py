"""Score the model for tables, with its defaults, beside RealMLP, CatBoost and a survival forest.

    python benchmarks/tables.py FOLDER [--sets ames visits] [--models estimator catboost]

Each NAME.csv has the outcome y, or time and event. Its first three quarters train. The score is
twice the mean quantile loss at 0.05, 0.10 ... 0.95, or for survival the integrated Brier score
between the 10th and 90th percentiles of the test times.
"""

import argparse
import importlib.util
import logging
import time
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import torch

from torchcpm import Censored, OutcomeDistribution, metrics
from torchcpm.lightning import TableDataModule, TabularCPM
from torchcpm.sklearn import DeepCPMRegressor

Q = np.arange(1, 20) / 20
OUTCOMES = ["y", "time", "event"]


def predictors(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns=OUTCOMES, errors="ignore")


def outcome(table: pd.DataFrame) -> pd.Series | Censored:
    return table["y"] if "y" in table else Censored.from_events(table["time"], table["event"])


def times(test: pd.DataFrame) -> np.ndarray:
    return np.linspace(*test["time"].quantile([0.1, 0.9]), 50)


def answers(dist: OutcomeDistribution, test: pd.DataFrame) -> torch.Tensor:
    return (dist.icdf(Q[:, None]) if "y" in test else dist.sf(times(test)[:, None])).T


def estimator(train: pd.DataFrame, test: pd.DataFrame) -> torch.Tensor:
    model = DeepCPMRegressor(random_state=0).fit(predictors(train), outcome(train))
    return answers(model.predict_distribution(predictors(test)), test)


def in_lightning(train: pd.DataFrame, test: pd.DataFrame) -> torch.Tensor:
    lightning.seed_everything(0)
    name, event = ("y", None) if "y" in train else ("time", "event")
    tables = TableDataModule(train, name, event=event, validation_fraction=0, test_fraction=0)
    model = TabularCPM(ensemble=True)
    lightning.Trainer(
        max_epochs=20,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        limit_val_batches=0,
    ).fit(model, tables)
    return answers(model.predict_distribution(test), test)


def catboost(train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """One model for all the quantiles, stopped early on a tenth of the training rows."""
    from catboost import CatBoostRegressor

    held, kept = train[: len(train) // 10], train[len(train) // 10 :]
    model = CatBoostRegressor(
        iterations=3000,
        learning_rate=0.05,
        loss_function=f"MultiQuantile:alpha={','.join(map(str, Q))}",
        cat_features=list(predictors(train).select_dtypes(exclude="number")),
        early_stopping_rounds=100,
        thread_count=torch.get_num_threads(),
        allow_writing_files=False,
        verbose=False,
    )
    model.fit(predictors(kept), kept["y"], eval_set=(predictors(held), held["y"]))
    return np.sort(model.predict(predictors(test)), 1)


def realmlp(train: pd.DataFrame, test: pd.DataFrame, networks: int) -> np.ndarray:
    """Its tuned defaults, for all the quantiles. Each network stops on a fifth of the rows."""
    from pytabkit import RealMLP_TD_Regressor

    loss = f"multi_pinball({','.join(map(str, Q))})"
    model = RealMLP_TD_Regressor(
        train_metric_name=loss,
        val_metric_name=loss,
        n_cv=networks,
        n_threads=torch.get_num_threads(),
        device="cpu",
        random_state=0,
    )
    text = list(predictors(train).select_dtypes(exclude="number"))
    model.fit(predictors(train), train["y"].astype(float), cat_col_names=text)
    return np.sort(model.predict(predictors(test)), 1)


def forest(train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.util import Surv

    X = pd.get_dummies(predictors(pd.concat([train, test]))).to_numpy(float)
    model = RandomSurvivalForest(300, min_samples_leaf=15, random_state=0)
    model.fit(X[: len(train)], Surv.from_arrays(train["event"] == 1, train["time"]))
    return np.stack(
        [curve(times(test)) for curve in model.predict_survival_function(X[len(train) :])]
    )


# Each model, the package that it needs, and the outcomes that it takes.
MODELS = {
    "estimator": (estimator, "sklearn", ("y", "time")),
    "lightning": (in_lightning, "lightning", ("y", "time")),
    "realmlp": (partial(realmlp, networks=1), "pytabkit", ("y",)),
    "realmlp-5": (partial(realmlp, networks=5), "pytabkit", ("y",)),
    "catboost": (catboost, "catboost", ("y",)),
    "forest": (forest, "sksurv", ("time",)),
}


def score(predicted: object, train: pd.DataFrame, test: pd.DataFrame) -> float:
    if "y" in test:
        return 2 * metrics.quantile_loss(predicted, test["y"], Q).item()
    return metrics.integrated_brier_score(
        predicted, outcome(test), times(test), train=outcome(train)
    ).item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", help="default: all in the folder")
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    options = parser.parse_args()
    logging.disable(logging.INFO)
    for name in options.sets or sorted(path.stem for path in options.folder.glob("*.csv")):
        table = pd.read_csv(options.folder / f"{name}.csv", keep_default_na=False)
        train, test = table[: len(table) * 3 // 4], table[len(table) * 3 // 4 :]
        for model in options.models:
            predict, package, outcomes = MODELS[model]
            if importlib.util.find_spec(package) and any(each in table for each in outcomes):
                started = time.process_time()
                predicted = predict(train, test)
                seconds = time.process_time() - started
                found = score(predicted, train, test)
                print(f"{name} {model}: {found:.5g} in {seconds:.0f} s of CPU time", flush=True)


if __name__ == "__main__":
    main()
