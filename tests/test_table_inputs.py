"""Dates among a table's columns, scikit-survival's outcomes, and ratings."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import cross_val_score

from tests.support import close
from torchcpm import Censored, metrics
from torchcpm.cli import main
from torchcpm.lightning import TableDataModule
from torchcpm.sklearn import CPMRegressor, DeepCPMRegressor
from torchcpm.tabular.encoder import TableEncoder
from torchcpm.tabular.features import Features

RANDOM = np.random.default_rng(0)
DAYS = pd.Series(pd.date_range("2021-01-01", periods=900))
X = RANDOM.normal(size=(200, 2))


def deep(max_steps=5):
    return DeepCPMRegressor(n_members=2, hidden=[16], max_steps=max_steps, random_state=0)


def test_a_weekend_effect_carries_into_the_future_and_through_a_file(tmp_path):
    table = pd.DataFrame({"day": DAYS.mask(DAYS.index == 5)})
    weekend = (DAYS.dt.day_of_week >= 5).to_numpy()
    model = deep(250).fit(table[:860], (3 * weekend + RANDOM.normal(size=900))[:860])
    predicted = model.predict(table[860:])
    assert predicted[weekend[860:]].min() > predicted[~weekend[860:]].max() + 1
    model.save(tmp_path / "model")
    close(DeepCPMRegressor.load(tmp_path / "model").predict(table[860:]), predicted)
    table[860:].to_csv(tmp_path / "new.csv", index=False)
    paths = [str(tmp_path / name) for name in ("model", "new.csv", "out.csv")]
    assert main(["predict", *paths[:2], "--mean", "--output", paths[2]]) == 0
    close(pd.read_csv(paths[2])["mean"], predicted, 1e-5)


@pytest.mark.parametrize("kind", [Features, TableEncoder])
def test_a_date_is_the_same_however_it_is_stored(kind):
    forms = [DAYS.astype("datetime64[s]"), DAYS.dt.date, DAYS.astype(str), DAYS.dt.to_period("D")]
    forms += [DAYS.dt.tz_localize("Asia/Tokyo"), DAYS.dt.date.astype("date32[pyarrow]")]
    encoder = kind.learn(pd.DataFrame({"day": DAYS}))
    expected = encoder.encode({"day": DAYS})
    for form in forms:
        close(encoder.encode({"day": form}), expected)
        close(kind.learn(pd.DataFrame({"day": form})).encode({"day": form}), expected)
    zoned = kind.learn(pd.DataFrame({"day": forms[4]}))
    close(zoned.encode({"day": forms[4].dt.tz_convert("UTC")}), expected)
    waits = pd.DataFrame({"wait": DAYS - DAYS[0]})
    close(kind.learn(waits).encode(waits)[:, 0], expected[:, 0], 1e-5)
    with pytest.raises(ValueError, match="now holds numbers"):
        encoder.encode({"day": [20210101]})
    with pytest.raises(ValueError, match="'03/04/2021', which is no date"):
        encoder.encode({"day": ["03/04/2021"]})


def test_rows_with_new_dates_can_be_held_out():
    tables = TableDataModule(pd.DataFrame({"day": DAYS, "y": RANDOM.normal(size=900)}), "y")
    tables.setup()
    assert len(tables.splits["test"]) == 90


@pytest.mark.parametrize("make", [deep, CPMRegressor])
def test_scikit_survivals_outcomes_are_censored_times(make):
    time, event = np.exp(X[:, 0] + RANDOM.logistic(size=200) / 2), RANDOM.random(200) < 0.7
    y = np.array(list(zip(event, time, strict=True)), [("died", "?"), ("days", "f8")])
    model, times = make().fit(X, y), Censored.from_events(time, event)
    close(model.predict(X), make().fit(X, times).predict(X))
    if make is CPMRegressor:
        close(model.score(X, y), metrics.concordance(X @ model.coef_, times))
        assert cross_val_score(make(), X, y, cv=2).min() > 0.7
    with pytest.raises(ValueError, match="a boolean event"):
        make().fit(X, y.astype([("cause", "i8"), ("days", "f8")]))


@pytest.mark.parametrize(
    ("shares", "lowest", "capped"),
    [
        ([0, 20, 40, 60, 50, 30], 1, True),
        ([0, 1, 4, 25, 70, 100], 1, True),
        ([0, 100, 50, 20, 10, 5, 5, 3, 2, 2, 1, 1, 1], 1, False),
        ([20, 60, 60, 40, 15, 5], 0, False),
        ([0, 2, 8, 20, 30, 40, 35, 25, 20, 10, 5, 3, 2], 0, False),
    ],
)
def test_ratings_have_no_mass_beyond_their_scale(shares, lowest, capped):
    y = RANDOM.permutation(np.repeat(np.arange(len(shares)), shares))
    dist = deep().fit(X, y).predict_distribution(X[:3])
    assert (dist.cdf(lowest - 1) == 0).all() and (dist.cdf(lowest) > 0).all()
    assert torch.equal(dist.sf(y.max()) == 0, torch.full((3,), capped))
