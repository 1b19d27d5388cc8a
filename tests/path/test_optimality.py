"""The path is the penalised maximum: by R's values, and by autograd."""

import json
import math

import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import logsigmoid

import torchcpm
from tests.path.conditions import violation, wide
from tests.support import LINKS, REFERENCE, censor, close
from torchcpm import Censored, fit_path
from torchcpm.linear.path import profile

FEW = {"lambdas": 3, "min_ratio": 0.3, "folds": None}
GROUPS = [range(3), range(3, 5)]


class SquaredLogit(torchcpm.Link):
    def log_cdf(self, z):
        return 2 * logsigmoid(z)

    def log_sf(self, z):
        return logsigmoid(-z) + torch.log1p(z.sigmoid())

    def log_pdf(self, z):
        return math.log(2) + 2 * logsigmoid(z) + logsigmoid(-z)

    def icdf(self, p):
        return p.sqrt().logit()


def labels_of(groups, columns):
    return [next((each[0] for each in groups if j in each), j) for j in range(columns)]


@pytest.mark.parametrize("name", ["path-binary-wide", "path-graded"])
def test_it_agrees_with_r(name, both_paths):
    case = json.loads((REFERENCE / "studies" / f"{name}.json").read_text())
    data = pd.read_csv(REFERENCE / "studies" / case["data"])
    X, y = data.drop(columns="y"), data["y"]
    path = fit_path(X, y, case["link"], None, case["l1_ratio"], case["lambdas"], None)
    expected = torch.tensor(case["expect"]["beta_by_lambda"], dtype=torch.float64)
    assert (path.beta - expected).abs().max() < case["tolerance"]
    assert torch.equal(path.beta == 0, expected == 0)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kind", ["none", "left", "right", "mixed"])
def test_every_link_and_censoring_meets_the_conditions(link, kind):
    X, y = wide(40, 60)
    path = fit_path(X, y := censor(y, kind), link, **FEW)
    assert path.beta[-1].count_nonzero() > 5 and violation(path, X, y) < 1e-5


@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    link=st.sampled_from(LINKS),
    kind=st.sampled_from(["none", "right", "status"]),
    l1_ratio=st.sampled_from([0.0, 0.02, 0.5, 1.0]),
    columns=st.sampled_from([8, 150]),
    groups=st.sampled_from([[], GROUPS]),
)
def test_the_options_meet_the_conditions_together(seed, link, kind, l1_ratio, columns, groups):
    X, y = wide(40, columns, seed)
    weights, offset, _ = torch.rand(3, 40, generator=torch.manual_seed(seed)).double() + 0.2
    factors = torch.ones(columns).double()
    factors[3:8] = torch.tensor([0.5, 0.5, 2.0, 1.0, 0.0])
    options = {"l1_ratio": l1_ratio, "weights": weights, "offset": offset + 30}
    together = labels_of(groups, columns)
    y = censor(y, kind, seed)
    path = fit_path(X, y, link, penalty_factors=factors, together=together, **options, **FEW)
    assert violation(path, X, y, factors=factors, groups=groups, **options) < 1e-5
    assert path.beta[:, 7].all()


def test_cells_open_and_close_along_the_path(both_paths):
    X, y = wide(80, 10)
    path = fit_path(X, y := censor(y, "status"), lambdas=3, min_ratio=0.02, folds=None)
    first, last = ({*path.head(path.lambdas[i]).levels.tolist()} for i in (0, -1))
    assert first - last and last - first and violation(path, X, y) < 1e-5


def test_intervals_on_many_levels_are_solved_iteratively(monkeypatch):
    monkeypatch.setattr(profile, "MOST_DENSE", 0)
    X, y = wide(40, 10)
    assert violation(fit_path(X, y := censor(y, "interval"), **FEW), X, y) < 1e-5


def test_bounds_censor_and_a_users_link_works():
    X, y = wide(40, 60)
    path = fit_path(X, y, SquaredLogit(), (0.3, 8.0), **FEW)
    low, high = y.clamp(max=8.0).where(y > 0.3, -math.inf), y.clamp(min=0.3).where(y < 8, math.inf)
    assert violation(path, X, Censored(low, high), G=lambda z: z.sigmoid().square()) < 1e-5


def test_one_small_lambda_is_reached_through_nearly_equal_columns():
    X, y = wide(30, 200, correlation=20)
    path = fit_path(X, y, lambdas=[1e-3], folds=None)
    assert 3 < path.beta.count_nonzero() < 30 and violation(path, X, y) < 1e-5


@pytest.mark.parametrize("l1_ratio", [1.0, 0.3])
def test_the_first_lambda_is_the_least_that_leaves_beta_zero(l1_ratio):
    X, y = wide(40, 60)
    path = fit_path(X, y, l1_ratio=l1_ratio, **FEW)
    below = fit_path(X, y, l1_ratio=l1_ratio, lambdas=path.lambdas[:1] * 0.9999, folds=None)
    assert not path.beta[0].any() and below.beta.any()
    close(path.lambdas[1:] / path.lambdas[:-1], [0.3**0.5] * 2)


def test_no_penalty_and_a_pure_ridge_are_fits_own():
    X, y = wide(80, 5)
    y = censor(y, "right")
    path, fit = fit_path(X, y, lambdas=[0, 0.1], folds=None), torchcpm.fit(X, y)
    close(path.beta[1], fit.beta, 1e-6)
    close(path.distribution(X, 0).cdf(1.0), fit.distribution(X).cdf(1.0), 1e-6)
    ridge = fit_path(X, y, l1_ratio=0, lambdas=[0.1], folds=None)
    close(ridge.beta[0], torchcpm.fit(X, y, ridge=0.1 * 80).beta, 1e-5)
