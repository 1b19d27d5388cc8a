"""Quantiles beside censored mass, and on few levels."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchcpm
from tests.support import close, simulate
from torchcpm import Censored, plots
from torchcpm.cli import main
from torchcpm.linear.inference.predictions import quantiles

Q = np.linspace(0, 1, 101)
ARM = np.repeat([0, 1], 500)
SCORE = np.repeat([1, 2, 3, 4, 5] * 2, [91, 134, 159, 78, 38, 38, 78, 159, 134, 91])


def test_a_survival_median_stays_among_the_deaths():
    time = np.r_[np.arange(1.0, 12), np.full(10, 365)]
    fit = torchcpm.fit(None, Censored.from_events(time, time < 365), "cloglog")
    assert 10 < fit.quantile(None)["estimate"].item() <= 11
    assert fit.quantile(None, method="discrete")["estimate"].item() == 11


@given(below=st.floats(0.01, 50), above=st.floats(0.01, 500), as_bounds=st.booleans())
def test_a_limit_that_the_likelihood_ignores_moves_no_unflagged_estimate(below, above, as_bounds):
    X, y = (each.numpy() for each in simulate(40))

    def fit(lower, upper):
        moved = np.where(y < 0.5, lower, np.where(y > 4, upper, y))
        if as_bounds:
            return torchcpm.fit(X, moved, bounds=(lower, upper))
        return torchcpm.fit(X, Censored.from_limits(moved, y < 0.5, y > 4))

    fits = fit(0.5, 4), fit(0.5 - below, 4 + above)
    for ask, columns in (
        (lambda f: f.quantile(X[:3], Q), ["estimate"]),
        (lambda f: f.contrast(X[:3], X[3], "quantile", Q), ["estimate", "lower", "upper"]),
    ):
        near, far = map(ask, fits)
        known = ~near["censored"]
        assert known.any() and near["censored"].equals(far["censored"])
        close(near.loc[known, columns], far.loc[known, columns])


def test_an_exact_level_is_not_drawn_towards_an_interval_beside_it():
    def estimates(start):
        rows = Censored([1, 2, 3, start, start, 30, 31], [1, 2, 3, 20, 20, 30, 31])
        return torchcpm.fit(None, rows).quantile(None, Q).query("not censored")["estimate"]

    close(estimates(4), estimates(19))


def test_interpolation_on_a_score_warns_and_the_discrete_method_covers():
    fit = torchcpm.fit(ARM, SCORE)
    for call in (
        lambda: fit.quantile([0]),
        lambda: fit.quantile([0], level=None),
        lambda: fit.contrast([1], [0], "quantile"),
        lambda: plots.effect(fit, "x1"),
    ):
        with pytest.warns(UserWarning, match="ties at 3 .*method='discrete'"):
            call()
    assert fit.quantile([0, 1], method="discrete")["estimate"].tolist() == [3, 3]
    row = fit.contrast([1], [0], "quantile", method="discrete").iloc[0]
    assert row["lower"] <= row["estimate"] == 0 <= row["upper"]
    assert set(plots.effect(fit, "x1", method="discrete").lines[0].get_ydata()) == {3}
    for call in (fit.contrast, lambda *_, **method: plots.effect(fit, "x1", "mean", **method)):
        with pytest.raises(ValueError, match="Leave it out"):
            call([1], [0], method="discrete")


def test_a_table_of_counts_warns_as_its_rows_do():
    table = pd.DataFrame({"x": ARM, "y": SCORE}).value_counts().reset_index()
    with pytest.warns(UserWarning, match="too many ties"):
        torchcpm.fit_formula("y ~ x", table, weights="count").quantile({"x": 0})


def test_the_command_line_takes_the_discrete_method(tmp_path, capsys):
    pd.DataFrame({"x1": [0, 1]}).to_csv(tmp_path / "new.csv", index=False)
    torchcpm.fit(ARM, SCORE).save(tmp_path / "fit")
    assert main(["predict", f"{tmp_path}/fit", f"{tmp_path}/new.csv", "--method", "discrete"]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("2,3,")


@pytest.mark.parametrize("options", [{}, {"link": "cloglog", "robust": True}, {"link": "cauchit"}])
def test_jumping_finds_the_crossing_that_a_search_of_every_level_does(options, monkeypatch):
    X, y = simulate(3000)
    fit, q = torchcpm.fit(X, y, **options), [0.01, 0.1, 0.5, 0.97]
    jumped = fit.quantile(3 * X[:300], q)
    monkeypatch.setattr(quantiles, "_ROUGH_ENDS", 10**6)
    assert jumped.equals(fit.quantile(3 * X[:300], q))
