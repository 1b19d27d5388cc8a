"""Averages over a population, against every row's distribution written out densely."""

import functools

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.linear.mixed_models import grouped
from tests.linear.wider_models import OPTIONS, DenseModel, fit_with, study
from tests.support import Z95, Dense, censor, close, simulate

pytestmark = pytest.mark.filterwarnings(
    "ignore:offset. it is divided", "ignore:truncation. this averages"
)

ONE, ZERO, INDEX = {"x1": 1}, {"x1": 0}, "probabilistic_index"


def treated(X, value):
    return torch.cat([torch.full_like(X[:, :1], value), X[:, 1:]], 1)


@functools.lru_cache(1)
def influence(dense):
    """Each row's, on theta."""
    information = -torch.func.jacrev(torch.func.grad(dense.loglik))(dense.theta)
    scores = torch.func.jacrev(dense.rows)(dense.theta) * dense.weights[:, None]
    return torch.linalg.solve(information, scores.T)


def check(table, dense, function, weights, cluster=None):
    """``function(theta, shares)``, with the delta method in both."""
    shares = weights / weights.sum()
    by_theta, by_share = torch.func.jacrev(function, (0, 1))(dense.theta, shares)
    centred = by_share - (by_share @ shares)[:, None]
    if cluster is None:
        variance = (
            by_theta @ dense.cov @ by_theta.T
        ).diagonal() + centred**2 @ shares / weights.sum()
    else:
        each = by_theta @ influence(dense) + centred * shares
        variance = (each @ torch.nn.functional.one_hot(cluster).double()).square().sum(1)
    close(table["estimate"], function(dense.theta, shares), 1e-7)
    close(table["se"], variance.sqrt(), 1e-6)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("clustered", [False, True])
def test_estimates_and_errors_are_the_dense_ones(link, clustered):
    X, y = simulate(200)
    weights = torch.arange(200).double() % 3 + 1
    cluster = torch.arange(200) % 40 if clustered else None
    fit = torchcpm.fit(X, y, link, weights=weights, cluster=cluster)
    dense = Dense(fit, X, y, weights)
    levels, inside = dense.levels, (dense.levels >= 1) & (dense.levels <= 5)

    def masses(theta, shares, value=None):
        return (
            shares @ dense.masses(theta, X if value is None else treated(X, value)) / shares.sum()
        )

    def index(theta, shares):
        a, b = masses(theta, shares, 1), masses(theta, shares, 0)
        return (a @ (b.cumsum(0) - b / 2))[None]

    above = (levels[:, None] > torch.tensor([1.0, 3.0])).double()
    for table, function in (
        (fit.average("mean"), lambda *at: (masses(*at) @ levels)[None]),
        (fit.average("cdf", [1, 3], values=ONE), lambda *at: 1 - masses(*at, 1) @ above),
        (fit.average("restricted_mean", 4), lambda *at: (masses(*at) @ levels.clamp(max=4))[None]),
        (
            fit.average("trimmed_mean", (1, 5)),
            lambda *at: (masses(*at)[inside] @ levels[inside] / masses(*at)[inside].sum())[None],
        ),
        (
            fit.average_contrast(ONE, ZERO, "exceedance", [1, 3]),
            lambda *at: (masses(*at, 1) - masses(*at, 0)) @ above,
        ),
        (fit.average_contrast(ONE, ZERO, INDEX), index),
    ):
        check(table, dense, function, weights, cluster)
    ratio = fit.average_contrast(ONE, ZERO, ratio=True)
    logs = np.log(ratio).assign(se=np.log(ratio["upper"] / ratio["estimate"]) / Z95)
    check(
        logs,
        dense,
        lambda *at: (masses(*at, 1) @ levels / (masses(*at, 0) @ levels)).log()[None],
        weights,
        cluster,
    )


@pytest.mark.parametrize("names", [[name] for name in OPTIONS] + [list(OPTIONS)], ids="+".join)
def test_every_wider_model_averages_its_own_predictions(names):
    data = study()
    fit = fit_with(data, names, offset="shift")
    dense, ones = DenseModel(fit, data, names, offset="shift"), torch.ones(len(data)).double()

    def difference(theta, shares):
        a, b = (dense.cdf(theta, data.assign(x=x), 2 * ones) for x in (1.5, 0.5))
        return (shares @ (a - b) / shares.sum())[None]

    check(fit.average_contrast({"x": 1.5}, {"x": 0.5}, "cdf", 2), dense, difference, ones)
    cdf = fit.average("cdf", [1, 2, 3, 4])["estimate"]
    assert fit.average("median", method="discrete")["estimate"].item() == 1 + (cdf < 0.5).sum()


@pytest.mark.parametrize("options", [{}, {"scale": "u"}, {"strata": "site"}, {"link": "cauchit"}])
def test_many_levels_give_what_the_rows_own_predictions_do(options):
    data = study(1500, levels=None)
    fit = torchcpm.fit_formula("y ~ x + z", data, **options)
    close(fit.average()["estimate"], [fit.mean(data, None)["estimate"].mean()], 1e-9)
    median = fit.average("median", method="discrete")["estimate"].item()
    below, at = fit.average("cdf", [median - 1e-6, median])["estimate"]
    assert below < 0.5 <= at + 1e-9
    close(fit.average_contrast({"x": 1}, {"x": 1}, INDEX)["estimate"], [0.5])


def test_with_no_predictors_the_average_is_the_samples_own():
    y = simulate(400)[1].log()
    fit = torchcpm.fit(None, y)
    close(fit.average()[["estimate", "se"]].iloc[0], [y.mean(), y.std(correction=0) / 20])
    table = fit.average("quantile", [0.25, 0.5])
    close(table[["estimate", "lower", "upper"]], fit.quantile(None, [0.25, 0.5]).iloc[:, 2:5], 0.03)


def test_copies_order_scale_of_weights_and_a_file_change_nothing(tmp_path):
    data, ask = (
        study(400),
        lambda fit, **more: fit.average_contrast({"site": "a"}, {"site": "b"}, **more),
    )
    fit = torchcpm.fit_formula("y ~ x * site", data, weights="copies")
    expected = ask(fit)
    fit.save(tmp_path / "fit")
    copies = data.loc[data.index.repeat(data.copies)].sample(frac=1, random_state=0)
    close(ask(torchcpm.fit_formula("y ~ x * site", copies)), expected)
    close(ask(torchcpm.load(tmp_path / "fit")), expected)
    close(ask(fit, data=data), expected)
    sampled = [
        torchcpm.fit_formula("y ~ x * site", data, weights=k * data.copies, robust=True)
        for k in (0.3, 7.1)
    ]
    close(*map(ask, sampled))


def test_with_random_effects_the_predictors_are_sampled_by_group():
    data = grouped()
    data["level"] = np.random.default_rng(0).normal(size=len(data))[pd.factorize(data["id"])[0]]
    data["y"] += (2 * data["level"]).round()
    fit = torchcpm.fit_formula("y ~ level + (1 | id)", data)
    table, each = fit.average("exceedance", 3), fit.exceedance(data, 3)["estimate"]
    close(table["estimate"], [each.mean()])
    close(fit.average("exceedance", 3, data=data).iloc[:, :5], table.iloc[:, :5])
    assert (
        fit.average("exceedance", 3, data=data[["level"]])["se"].item() < 0.8 * table["se"].item()
    )


def test_what_censoring_hides_is_marked_or_refused():
    X, y = simulate(300)
    fit = torchcpm.fit(X, y, bounds=(1, None))
    table = fit.average_contrast(ONE, ZERO, "exceedance", [0.5, 2], ratio=True)
    assert table["censored"].tolist() == table["estimate"].isna().tolist() == [True, False]
    assert fit.average("quantile", [0.1, 0.8])["censored"].tolist() == [True, False]
    assert torchcpm.fit(X, censor(y, "interval")).average_contrast(ONE, ZERO, INDEX)["censored"][0]
    with pytest.raises(ValueError, match="not identified"):
        fit.average()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": {"age": 1}}, "'age' is not a predictor"),
        ({"values": {"x1": [0, 1]}}, "one value"),
        ({"values": ONE}, "its copy 'scale1'"),
        ({"weights": [1, 2]}, "is for data="),
        ({"of": "linear"}, "not a contrast or an average"),
    ],
)
def test_a_bad_average_is_refused(arguments, message):
    X, y = simulate(100)
    with pytest.raises(ValueError, match=message):
        torchcpm.fit(X, y, scale=X).average(**arguments)


def test_a_predictor_that_is_also_the_offset_is_set_in_both():
    data = study()
    fit = torchcpm.fit_formula("y ~ x + z", data, offset="x")
    close(fit.average(values={"x": 1}), fit.average(data=data.assign(x=1)))
    close(fit.effects({"x": (0, 1)})["estimate"]["x"], (fit.beta[0] + 1).exp())


def test_fractional_weights_of_other_rows_are_sampling_weights():
    data = study()
    fit = torchcpm.fit_formula("y ~ x + z", data)
    close(*(fit.average(data=data, weights=k * data["x"]) for k in (1e-3, 1e3)))
