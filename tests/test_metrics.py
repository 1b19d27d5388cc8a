"""Metrics against R's survival 3.5, scikit-survival 0.28, scikit-learn and brute force."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.metrics import mean_pinball_loss

import torchcpm
from tests.support import REFERENCE, censor, close, simulate
from torchcpm import Censored, metrics

DATA = pd.read_csv(REFERENCE / "right-censored.csv").eval("time = low\nevent = low == high")
ETA, TIMES = (DATA["x1"] - DATA["x2"] / 2).to_numpy(), np.array([0.5, 1, 2.5])
TIED = Censored.from_events(np.ceil(DATA["time"] * 2) / 2, DATA["event"])
COUNTS = 1 + np.arange(len(DATA)) % 3


def survival(eta):
    return expit(eta[:, None] - np.log(TIMES))


def test_tied_times_agree_with_r():
    # concordance(Surv(time, event) ~ eta), and Brier scores weighted by rttright()
    eta = ETA.round(1)
    found = [metrics.concordance(eta, *rest) for rest in ([TIED], [TIED, COUNTS], [TIED.low])]
    close(found, [0.726021155411, 0.728339446455, 0.67597074745], 1e-10)
    close(
        metrics.brier_score(survival(eta), TIED, TIMES),
        [0.12958678044, 0.187386500316, 0.186398460742],
        1e-10,
    )


def test_distinct_times_agree_with_scikit_survival():
    y = Censored.from_events(DATA["time"] + np.arange(len(DATA)) * 1e-7, DATA["event"])
    score = metrics.integrated_brier_score(survival(ETA)[:100], y[:100], TIMES, train=y)
    close([score, metrics.concordance(ETA, y)], [0.165228009758, 0.710902187669], 1e-10)


@given(seed=st.integers(0, 999), kind=st.sampled_from(["left", "right", "mixed", "status"]))
def test_concordance_counts_every_pair_whose_order_is_known(seed, kind):
    X, y = simulate(40, seed)
    y, eta, weights = censor(y, kind, seed), X[:, 1].round(decimals=1), X[:, 1].abs()
    y = Censored(y.low.floor(), y.high.ceil()) if seed % 2 else y
    later = (y.high[:, None] < y.low) | ((y.high[:, None] == y.low) & (y.low < y.high))
    pairs = later * weights[:, None] * weights
    right = (eta[:, None] < eta) + (eta[:, None] == eta) / 2
    close(metrics.concordance(eta, y, weights), (pairs * right).sum() / pairs.sum())


def test_weights_are_copies_and_zero_is_a_mask():
    rows = np.arange(len(DATA)).repeat(COUNTS - 1)
    padded = np.where(COUNTS[:, None] == 1, np.nan, survival(ETA))
    close(
        metrics.brier_score(padded, TIED, TIMES, COUNTS - 1),
        metrics.brier_score(survival(ETA)[rows], TIED[rows], TIMES),
    )


def test_quantile_loss_coverage_and_calibration():
    X, y = simulate(4000)
    y, q = y.round(), np.array([0.1, 0.5, 0.9])
    dist = torchcpm.fit(X, y).head.requires_grad_(False)(
        (X @ X.new_tensor([1, -0.5])).view(40, 100, 1)
    )
    quantiles, y = dist.icdf(q[:, None, None]).movedim(0, -1), y.view(40, 100)
    each = [
        mean_pinball_loss(y.flatten(), quantiles[..., i].flatten(), alpha=q[i]) for i in range(3)
    ]
    close(metrics.quantile_loss(quantiles, y, q), np.mean(each))
    inside = (quantiles[..., 0] <= y) & (y <= quantiles[..., 2])
    close(metrics.coverage(quantiles[..., 0], quantiles[..., 2], y), inside.double().mean())
    close(metrics.calibration(*dist.probability_range(y), q), q, 0.015)
    assert metrics.calibration(*dist.probability_range(y + 2), q)[1] < 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.brier_score(survival(ETA).T, TIED, TIMES), "movedim"),
        (
            lambda: metrics.brier_score([0.5, 0.5], Censored.from_events([1, 2], [1, 0]), 2),
            "before 2",
        ),
        (lambda: metrics.brier_score([0.5, 0.5], Censored([0, 1], [1, 1]), 1), "interval-censored"),
        (lambda: metrics.integrated_brier_score(survival(ETA), TIED, TIMES[::-1]), "increasing"),
        (lambda: metrics.concordance([0.0, 1.0], [1, 1]), "nothing to order"),
        (lambda: metrics.concordance([np.nan, 1.0], [1, 2]), "1 NaN"),
        (lambda: metrics.coverage(ETA, ETA, TIED), "censored"),
        (lambda: metrics.quantile_loss(ETA, ETA, 50), "probabilities"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def wrong_models():
    """Each gives a distribution, blind to the spread that x sets, and the outcomes it is for."""
    train = torch.randn(40, dtype=torch.float64) / 3
    step, smooth = (
        torchcpm.CPMHead.from_outcomes(train * 9),
        torchcpm.SmoothCPMHead.from_outcomes(train),
    )
    counts = torchcpm.SmoothCPMHead.from_outcomes(train.mul(9).abs().round(), counts=True)
    return {
        "normal": (lambda x: torch.distributions.Normal(x, 1.0), lambda y: y),
        "smooth": (smooth, lambda y: y),
        "step": (step, lambda y: y),
        "counts": (counts, lambda y: y.abs().round()),
    }


@pytest.mark.parametrize("name", ["normal", "smooth", "step", "counts"])
def test_conformal_intervals_cover_under_a_wrong_model(name):
    predict, outcome = wrong_models()[name]
    missed = []
    for _ in range(150):
        x = torch.randn(2, 99, dtype=torch.float64)
        y = outcome(x + torch.randn(2, 99) * (x / 2).exp())
        lower, upper = torchcpm.Conformal(predict(x[0]), y[0]).interval(predict(x[1]), 0.8)
        missed.append([(y[1] < lower).double().mean(), (y[1] > upper).double().mean()])
    missed = np.mean(missed, 0)
    assert (missed < 0.11).all() and (missed > (0.09 if name in ("normal", "smooth") else -1)).all()
    assert missed.sum() > 0.02


def test_conformal_intervals_are_infinite_where_the_rows_cannot_tell():
    dist = torch.distributions.Normal(torch.zeros(50), 1.0)
    y, keep = torch.randn(50), torch.arange(50) < 10
    few = torchcpm.Conformal(dist, y.masked_fill(~keep, torch.nan), mask=keep)
    assert all(end.isinf().all() for end in few.interval(dist))
    lower, upper = torchcpm.Conformal(dist, Censored.from_events(y, y < 0.5)).interval(dist)
    assert lower.isfinite().all() and upper.isinf().all()
    with pytest.raises(ValueError, match="mask="):
        torchcpm.Conformal(dist, y.masked_fill(~keep, torch.nan))


@pytest.mark.parametrize("kind", [torchcpm.CPMHead, torchcpm.SmoothCPMHead])
def test_a_conformal_limit_in_a_censored_end_is_infinite(kind):
    y = torch.randn(400).exp().clamp(0.5, 2)
    dist = kind.from_outcomes(y, bounds=(0.5, 2))(torch.zeros(400))
    for each in (dist, torchcpm.EnsembleDistribution([dist, dist])):
        calibrated = torchcpm.Conformal(each, y)
        assert [end[0] for end in calibrated.interval(each, 0.9)] == [-torch.inf, torch.inf]
        assert all(end.isfinite().all() for end in calibrated.interval(each, 0.2))
