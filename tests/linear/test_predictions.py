"""Every interval, against the delta method on a dense covariance."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.support import LINKS, Z95, Dense, censor, close, simulate
from torchcpm import Censored

NEW = torch.tensor([[1.0, 0.4], [0.0, -1.2]], dtype=torch.float64)


@pytest.fixture(
    params=[(kind, c) for kind in ("none", "ties", "mixed") for c in (0, 20, 90)], ids=str
)
def pair(request, device, both_paths):
    kind, clusters = request.param
    X, y = simulate(90, seed=1)
    y = y.round() if kind == "ties" else censor(y, kind)
    if kind == "mixed":
        y = Censored(
            torch.cat([y.low[2:], y.low.new_tensor([1e-9, 1e4])]),
            torch.cat([y.high[2:], y.low.new_tensor([1e-9, 1e4])]),
        )
    weights, cluster = (
        1.0 + (X[:, 1] > 0).double(),
        torch.arange(90) % clusters if clusters else None,
    )
    fit = torchcpm.fit(X, y, weights=weights, cluster=cluster, device=device)
    return fit, Dense(fit, X, y, weights, cluster=cluster)


def test_transformation_and_probabilities(pair):
    fit, dense = pair
    y = dense.levels[:-1]
    close(fit.cov, dense.cov[-2:, -2:])
    dense.check(fit.transformation(), lambda theta: theta[:-2])
    dense.check(fit.cdf(NEW, y), lambda theta: dense.G(dense.index(theta, NEW)))
    index, cov = dense.delta(lambda theta: dense.index(theta, NEW))
    table = fit.exceedance(NEW, y)
    close(table["lower"], 1 - dense.G(index + Z95 * cov.diagonal().sqrt()))
    close(table["upper"], 1 - dense.G(index - Z95 * cov.diagonal().sqrt()))
    assert table["row"].tolist() == [0] * len(y) + [1] * len(y)
    dense.check(
        fit.contrast(NEW[:1], NEW[1:], "exceedance", y),
        lambda theta: dense.G(dense.index(theta, NEW)).diff(dim=0),
    )
    dense.check(fit.contrast(NEW, NEW[0], "linear"), lambda theta: (NEW - NEW[0]) @ theta[-2:])


@pytest.mark.filterwarnings("ignore:Some mass is known only")
def test_means_and_their_contrasts(pair):
    fit, dense = pair
    v, starts = dense.levels, fit._model.baselines.starts
    starts = v if starts is None else starts.cpu()
    inside = ((v >= 1) & (v <= 5)).double()
    cases = {
        "mean": ((), (v + starts) / 2, torch.ones_like(v)),
        "restricted_mean": ((4,), (v.clamp(max=4) + starts.clamp(max=4)) / 2, torch.ones_like(v)),
        "trimmed_mean": (((1, 5),), (v + starts) / 2, inside),
    }
    for name, (at, values, kept) in cases.items():

        def mean(theta, values=values, kept=kept):
            masses = dense.masses(theta, NEW)
            return masses @ (values * kept) / (masses @ kept)

        dense.check(getattr(fit, name)(NEW, *at), mean)
        dense.check(fit.contrast(NEW[1], NEW[0], name, *at), lambda theta, f=mean: f(theta).diff())


def test_functionals(pair):
    fit, dense = pair
    estimate, cov = fit.functionals([torch.log1p, lambda y: y < 2], y=dense.levels[3])
    H = torch.stack([dense.levels[1:-1].log1p(), (dense.levels[1:-1] < 2).double()])
    expected = dense.delta(lambda t: torch.cat([t[-2:], H @ t[:-2].diff(), t[3:4]]))
    close(estimate, expected[0])
    close(cov, expected[1], 1e-6)


def test_bands_have_the_dense_critical_value(pair):
    fit, dense = pair
    state = torch.get_rng_state()
    band = fit.transformation(simultaneous=True)
    cdf_band = fit.cdf(NEW[1], dense.levels[:-1], simultaneous=True)
    assert torch.equal(state, torch.get_rng_state())
    assert band.equals(fit.transformation(simultaneous=True))
    assert not band.equals(fit.transformation(simultaneous=True, seed=1))
    errors = np.random.default_rng(0).multivariate_normal(
        np.zeros(len(dense.cov)), dense.cov.numpy(), 20_000, "ignore"
    )
    uppers = band["upper"].to_numpy(), torch.tensor(cdf_band["upper"].to_numpy()).logit().numpy()
    for x, upper in zip((NEW[:1] * 0, NEW[1:]), uppers, strict=True):
        reach = upper - dense.index(dense.theta, x)[0].numpy()
        covered = (np.abs(errors[:, :-2] - errors[:, -2:] @ x.numpy().T) <= reach).all(1)
        assert abs(covered.mean() - 0.95) < 0.015


@pytest.mark.parametrize("link", LINKS)
def test_quantiles_cross_the_dense_band_nearest_the_estimate(link, device):
    X, y = simulate(150, seed=2)
    fit = torchcpm.fit(X, y, link, device=device)
    dense, qs = Dense(fit, X, y), [0.001, 0.03, 0.25, 0.5, 0.9, 0.98, 0.9999]
    index, cov = dense.delta(lambda theta: dense.index(theta, NEW[:1]))
    F, v, reach = dense.G(index).numpy(), dense.levels.numpy(), Z95 * cov.diagonal().sqrt()
    w = (F - F[0]) / (F[-1] - F[0])
    knots = np.r_[v[0], (1 - w) * v[:-1] + w * v[1:], v[-1]]
    for row in fit.quantile(NEW[:1], qs).itertuples():
        close(row.estimate, np.interp(row.q, np.r_[0, F, 1], knots))
        for limit, moved in ((row.lower, index + reach), (row.upper, index - reach)):
            band = np.r_[0, dense.G(moved).numpy(), 1]
            rising = np.flatnonzero((band[:-1] < row.q) & (band[1:] >= row.q))
            found = [np.interp(row.q, band[j : j + 2], knots[j : j + 2]) for j in rising]
            side = [x for x in found if (x - row.estimate) * (limit - row.estimate) >= -1e-12]
            close(limit, min(side, key=lambda x, row=row: abs(x - row.estimate)), 1e-6)
            assert row.lower <= row.estimate <= row.upper
    discrete = fit.quantile(NEW[:1], qs, method="discrete")["estimate"]
    close(discrete, v[np.searchsorted(F, qs)])
    close(discrete, fit.head(NEW[:1].to(device) @ fit.beta).icdf(np.array(qs)))


def test_a_difference_of_medians_is_covered():
    covered = 0
    for seed in range(200):
        row = torchcpm.fit(*simulate(200, seed)).contrast([1, 0], [0, 0], "quantile").iloc[0]
        covered += row["lower"] <= np.e - 1 <= row["upper"]
    assert 0.91 <= covered / 200 <= 0.99


def test_interpolated_intervals_equal_direct_ones(device):
    X, y = simulate(6000, device=device)
    fit = torchcpm.fit(X, y, cluster=torch.arange(6000) // 3)
    close(fit.mean(X[:800])[:10], fit.mean(X[:10]), 1e-9)


def test_censored_ends_are_not_passed_off_as_estimates():
    X, y = simulate(200)
    fit = torchcpm.fit(X, y, bounds=(0.5, 4))
    with pytest.raises(ValueError, match=r"censored below 0\.5 and above 4.*trimmed_mean"):
        fit.mean(NEW)
    assert fit.trimmed_mean(NEW)["estimate"].between(0.5, 4).all()
    assert fit.quantile(NEW[0], [0.01, 0.5, 0.99])["censored"].tolist() == [True, False, True]
    for table in (
        fit.transformation([0.4, 0.5, 3.999, 4, 5]),
        fit.cdf(NEW[0], [0.4, 0.5, 3.999, 4, 5]),
    ):
        assert table["censored"].tolist() == [True, False, False, False, True]
        assert table[["estimate", "lower"]].isna().all(axis=1).equals(table["censored"])
        assert table["estimate"][2] == table["estimate"][3]
    with pytest.raises(ValueError, match="censored end"):
        fit.trimmed_mean(NEW, (0.1, 3))
    close(torchcpm.fit(X, y, bounds=(0, 1e9)).mean(NEW), torchcpm.fit(X, y).mean(NEW))


def test_survival_means():
    open_ended = torchcpm.fit(None, Censored.from_events([1, 2, 3, 4], [1, 0, 1, 0]))
    with pytest.raises(ValueError, match="restricted_mean"):
        open_ended.mean(None)
    close(open_ended.restricted_mean(None)["estimate"], 1 + 2 * 0.75 + 0.375)
    with pytest.raises(ValueError, match="tau"):
        open_ended.restricted_mean(None, 5)
    closed = torchcpm.fit(None, Censored.from_events([1, 2, 3, 4], [1, 0, 1, 1]))
    close(closed.mean(None)["estimate"], 1 + 2 * 0.75 + 0.375)


def test_nothing_is_claimed_inside_an_interval():
    fit = torchcpm.fit(None, Censored([0, 0, 2, 2, 5, 5] * 9, [1, 1, 4, 4, 5, 5] * 9))
    assert fit.cdf(None, [1, 1.5, 2, 3, 4])["censored"].tolist() == [
        False,
        False,
        False,
        True,
        False,
    ]
    median = fit.quantile(None, 0.5).iloc[0]
    assert median["censored"] and median["lower"] <= 2 and median["upper"] >= 4
    with pytest.warns(UserWarning, match="Midpoints"):
        close(fit.mean(None)["estimate"], (0.5 + 3 + 5) / 3)


def test_probabilities_beyond_the_data_are_zero_and_one():
    table = torchcpm.fit(*simulate(50), "cloglog").cdf(NEW[0], [-np.inf, -1, 1e9, np.inf])
    for column in ("estimate", "lower", "upper"):
        assert table[column].tolist() == [0, 0, 1, 1]


def test_row_labels_empty_tables_and_bad_arguments():
    fit = torchcpm.fit(*simulate(50))
    new = pd.DataFrame(NEW.numpy(), index=["ann", "bo"])
    assert fit.quantile(new, [0.1, 0.9], level=None)["row"].tolist() == ["ann", "ann", "bo", "bo"]
    assert fit.mean(NEW[:0]).empty and fit.quantile(NEW[:0]).empty and fit.cdf(NEW[:0], 1).empty
    for call, message in [
        (lambda: fit.quantile(NEW, 50), "q must"),
        (lambda: fit.mean(NEW, level=95), "level is 95"),
        (lambda: fit.cdf(NEW, np.nan), "y has 1 NaN"),
        (lambda: fit.mean(torch.ones(2, 3)), "2 predictors"),
        (lambda: fit.contrast(NEW, NEW, "mode"), "not a contrast"),
        (lambda: fit.contrast(NEW, NEW.repeat(2, 1)), "a has 2 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("kind", ["interval", "status"])
def test_a_quantile_stays_in_the_interval_that_holds_it(kind):
    X, y = simulate(80)
    rows = censor(y, kind)
    fit, q = torchcpm.fit(X, rows), np.linspace(0, 1, 201)
    table, top = fit.quantile(X[:1], q), fit.quantile(X[:1], q, method="discrete")["estimate"]
    starts = np.sort(rows.low.numpy())
    inside = table["censored"] & (top > top.min()) & (top < top.max())
    bottom = starts[np.searchsorted(starts, top[inside]) - 1]
    assert inside.any() and table["estimate"][inside].between(bottom, top[inside]).all()
    assert table["estimate"].is_monotonic_increasing
    assert table["estimate"].between(table["lower"], table["upper"]).all()
