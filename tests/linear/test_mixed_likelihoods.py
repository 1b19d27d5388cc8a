"""Random effects against plain quadrature with autograd, and their invariances."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcpm
from tests.linear.mixed_models import Gridded, grouped
from tests.support import LINKS, close
from torchcpm.linear.solver import random_effects

pytestmark = pytest.mark.filterwarnings(
    "ignore:offset. it is divided", "ignore:truncation. this averages"
)

FORMULA = "y ~ x + (1 | id)"
EVERYTHING = {"weights": "copies", "offset": "shift", "scale": "u", "strata": "site"}


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("link", LINKS)
def test_every_link_with_every_option(link, device):
    data = grouped()
    fit = torchcpm.fit_formula(
        "Censored(low, high) ~ x + (1 | id)", data, link, device=device, **EVERYTHING
    )
    Gridded(fit, data, ("low", "high"), **EVERYTHING).check_fit(
        fit, 2e-2 if link == "cauchit" else 2e-3
    )


@pytest.mark.parametrize(
    ("link", "options"), [("logit", {}), ("cloglog", {"scale": "u", "strata": "site"})]
)
def test_more_distinct_outcomes_than_knots(link, options):
    data = grouped(50, levels=None)
    fit = torchcpm.fit_formula(FORMULA, data, link, **options)
    Gridded(fit, data, **options).check_fit(fit, 2e-3)


def test_cells_with_no_mass_are_found():
    data, random = grouped(40, levels=None), np.random.default_rng(0)
    data = data.assign(low=data.y - random.random(160), high=data.y + random.random(160))
    fit = torchcpm.fit_formula("Censored(low, high) ~ x + (1 | id)", data)
    A = fit.transformation(level=None)
    top = data["high"][data["high"] > data["low"].max()].min()
    dense = Gridded(fit, data.assign(y=top), ("low", "high"))
    assert len(A) < 40 and abs(fit.loglik - dense.loglik(dense.theta)) < 1e-3
    np.testing.assert_allclose(fit.se[0], dense.cov[-2, -2].sqrt(), rtol=2e-3)


@pytest.mark.parametrize("options", [{}, {"scale": "u", "strata": "site"}])
def test_predictions_match_the_delta_method(options):
    data = grouped()
    fit, new = torchcpm.fit_formula(FORMULA, data, **options), data[2:6]
    dense = Gridded(fit, data, **options)
    typical = (dense.grid.abs() < 1e-6).double()
    for kind, weights in (("population", dense.prior), ("typical", typical)):

        def cdf(theta, weights=weights):
            return torch.stack([dense.cdf(theta, new, [y] * 4) @ weights for y in (1, 2, 3)], 1)

        def mean(theta, cdf=cdf):
            return 4 - cdf(theta).sum(1)

        dense.check(fit.cdf(new, [1, 2, 3], random=kind), lambda t, cdf=cdf: cdf(t).flatten())
        dense.check(fit.mean(new, random=kind), mean)
        table = fit.contrast(new[:2], new[2:], "mean", random=kind)
        dense.check(table, lambda t, mean=mean: mean(t)[:2] - mean(t)[2:])
        table = fit.contrast(new[:2], new[2:], "exceedance", 2, random=kind)
        dense.check(table, lambda t, cdf=cdf: cdf(t)[2:, 1] - cdf(t)[:2, 1])
        medians = fit.quantile(new, method="discrete", random=kind)["estimate"]
        close(medians, 1 + (cdf(dense.theta) < 0.5).sum(1).double())
    y = data["y"].to_numpy()
    below, through = (dense.cdf(dense.theta, data, at) @ dense.prior for at in (y - 1, y))
    close(fit.residuals(), below + through - 1, 1e-6)


@pytest.mark.parametrize("nodes", [3, 4])
def test_both_ways_to_differentiate_agree_where_the_groups_are_large(nodes):
    data = grouped(12, 40, levels=None)
    exact, few = (
        torchcpm.fit_formula(FORMULA, data, "probit", quadrature=q) for q in (None, nodes)
    )
    close(few.coef_table(part="random"), exact.coef_table(part="random"), 1e-4)
    close(few.cdf(data[:2], [1, 3]), exact.cdf(data[:2], [1, 3]), 1e-4)


def test_slopes_match_a_grid_in_two_dimensions():
    data = grouped(50, 5)
    fit = torchcpm.fit_formula("sloped ~ x + (1 + visit | id)", data)
    random = fit.coef_table(part="random")
    assert list(random.index) == [
        "sd(Intercept | id)",
        "sd(visit | id)",
        "cor(Intercept, visit | id)",
    ]
    a, b = torch.cartesian_prod(*[torch.linspace(-6, 6, 49).double()] * 2).T
    x, visit, y = (
        torch.tensor(data[name].to_numpy(float))[:, None] for name in ("x", "visit", "sloped")
    )

    def loglik(theta):
        beta, s, t, r = theta[3:]
        eta = beta * x + s * a + t * (r * a + (1 - r * r).sqrt() * b) * visit
        edges = torch.cat([torch.tensor([-99.0]), theta[:3], torch.tensor([99.0])])
        mass = (edges[y.long()] - eta).sigmoid() - (edges[y.long() - 1] - eta).sigmoid()
        prior = (-(a * a + b * b) / 2).log_softmax(0)
        return (mass.clamp(min=1e-200).log().view(50, 5, -1).sum(1) + prior).logsumexp(1).sum()

    tables = [fit.transformation(), fit.coef_table(), random]
    theta = torch.tensor(np.concatenate([each["estimate"] for each in tables]))
    cov = torch.linalg.inv(-torch.autograd.functional.hessian(loglik, theta))
    assert abs(fit.loglik - loglik(theta)) < 3e-3
    np.testing.assert_allclose(
        np.concatenate([each["se"] for each in tables]), cov.diagonal().sqrt(), rtol=5e-3
    )


@settings(max_examples=5)
@given(
    seed=st.integers(0, 1000), terms=st.sampled_from(["(1 + visit | id)", "(1 | id) + (1 | rater)"])
)
def test_no_answer_depends_on_order_labels_or_the_slopes_origin(seed, terms):
    data = grouped(seed=seed)
    other = data.sample(frac=1, random_state=0).assign(
        id=lambda d: "p" + (977 * d["id"] % 61).astype(str), visit=lambda d: 2000 + 12 * d.visit
    )
    one, two = (torchcpm.fit_formula(f"sloped ~ x + {terms}", each) for each in (data, other))
    close(one.coef_table(), two.coef_table(), 1e-4)
    for kind in ("population", "group"):
        close(one.mean(data[:9], random=kind), two.mean(other.loc[range(9)], random=kind), 1e-4)


def test_weights_are_copies_within_a_group_and_arrays_give_the_same():
    data = grouped()
    copied = data.loc[data.index.repeat(data.copies)]
    fit = torchcpm.fit(data.x, data.y, weights=data.copies, groups=torch.tensor(data["id"]))
    expected = torchcpm.fit_formula(FORMULA, copied)
    close(fit.coef_table(part="random"), expected.coef_table(part="random"), 1e-5)
    found = fit.cdf(data.x[:6].to_numpy()[:, None], 2, groups=data["id"][:6])
    close(found, expected.cdf(data[:6], 2, random="group"), 1e-5)


def test_the_spellings_of_one_model_agree():
    data = grouped().assign(bed=lambda d: d["id"] % 5)
    for first, *others in (
        ["(1 | ward/bed)", "(1 | ward) + (1 | ward:bed)", "(1|id) + (1|ward)"],
        ["(visit || id)", "(1 | id) + (0 + visit | id)", "(visit - 1 | `id`) + (1 | id)"],
    ):
        expected = torchcpm.fit_formula(f"sloped ~ x + {first}", data)
        for terms in others:
            fit = torchcpm.fit_formula(f"sloped ~ {terms} + x", data)
            close(fit.coef_table(), expected.coef_table(), 1e-3)
            close(fit.aic, expected.aic, 1e-5)


def test_a_fitted_groups_intervals_cover_its_effect():
    data = grouped(400, 8, levels=None)
    fit = torchcpm.fit_formula(FORMULA, data)
    effects, truth = fit.group_effects(), data["effect"][::8].to_numpy()
    assert 0.92 < ((effects.lower < truth) & (truth < effects.upper)).mean() < 0.98
    rows = data[::8].assign(x=0.0)
    apart = fit.contrast(rows[:200], rows[200:], random="group")
    close(apart["estimate"], effects["estimate"][:200].to_numpy() - effects["estimate"][200:])
    truth = truth[:200] - truth[200:]
    assert 0.91 < ((apart.lower < truth) & (truth < apart.upper)).mean() < 0.99
    within = fit.contrast(rows[:1].assign(x=1.0), rows[:1], random="group")
    close(within[["estimate", "se"]], fit.coef_table()[["estimate", "se"]], 1e-6)
    close(fit.cdf(rows[:2].assign(id="new"), 2, random="group"), fit.cdf(rows[:2], 2))


def test_a_large_group_is_known_better_than_the_typical_one():
    data = grouped(6, 400, sd=2)
    fit, new = torchcpm.fit_formula(FORMULA, data), data[::400]
    fixed = torchcpm.fit_formula("y ~ x + C(id)", data).cdf(new, 2)
    np.testing.assert_allclose(fit.cdf(new, 2, random="group")["se"], fixed["se"], rtol=0.25)


@pytest.mark.parametrize("terms", ["(1 | ward/id)", "(visit | ward) + (1 | id) + (1 | pair)"])
def test_nested_factors_give_what_one_dense_block_does(terms, monkeypatch, device):
    data = grouped(90, 4).assign(pair=lambda d: d["ward"] * 9 + d["id"] % 2)[7:]
    data["y"] = np.ceil(
        (data["y"] + np.sin(data["ward"]) + np.cos(data["pair"])).rank(pct=True) * 4
    )

    def answers():
        fit = torchcpm.fit_formula(f"y ~ x + {terms}", data, device=device)
        rows = data[::20].assign(id=lambda d: d["id"].mask(d["id"] % 3 == 0, -1))
        apart = fit.contrast(rows[1:], rows[:-1], "mean", random="group")
        return fit.coef_table(), fit.group_effects().iloc[:, 3:], apart

    nested = answers()
    monkeypatch.setattr(random_effects, "_MOST_PRODUCTS", 0)
    for found, expected in zip(nested, answers(), strict=True):
        close(found, expected, 1e-5)


def test_nested_factors_have_no_size_limit():
    fit = torchcpm.fit_formula(
        "y ~ x + (1 | pair/id)", grouped(4000, 3).assign(pair=lambda d: d["id"] // 2)
    )
    assert abs(fit.beta - 0.8) < 0.1
