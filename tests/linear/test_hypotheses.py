import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats

import torchcpm
from tests.support import LINKS, Dense, censor, close, simulate


@pytest.fixture
def data():
    X, y = simulate(300, beta=(1.0, -0.5, 0.2))
    return pd.DataFrame(X.numpy(), columns=["a", "b", "c"]).assign(
        y=y.numpy(), id=np.arange(300) % 60
    )


@pytest.mark.parametrize("cluster", [None, "id"])
def test_wald_tests_pool_a_term_with_its_interactions(data, cluster, device):
    fit = torchcpm.fit_formula("y ~ rcs(b, 4) * a + c", data, cluster=cluster, device=device)
    columns = {
        "rcs(b, 4)": [0, 1, 2, 5, 6, 7],
        "rcs(b, 4) nonlinear": [1, 2, 6, 7],
        "a": [3, 5, 6, 7],
        "c": [4],
        "rcs(b, 4):a": [5, 6, 7],
        "rcs(b, 4):a nonlinear": [6, 7],
        "TOTAL nonlinear": [1, 2, 6, 7],
        "TOTAL interaction": [5, 6, 7],
        "TOTAL": list(range(8)),
    }
    table = fit.anova()
    assert list(table.index) == list(columns)
    for name, i in columns.items():
        chi2 = (fit.beta[i] @ torch.linalg.solve(fit.cov[i][:, i], fit.beta[i])).item()
        close(table.loc[name], [chi2, len(i), stats.chi2.sf(chi2, len(i))])


def test_likelihood_ratio_tests_equal_refits(data, device):
    fit, straight, without = (
        torchcpm.fit_formula(f"y ~ {terms}", data, device=device)
        for terms in ("rcs(b, 4) + a", "b + a", "a")
    )
    table = fit.anova("lr")
    close(table.loc["rcs(b, 4)", "chi2"], 2 * (fit.loglik - without.loglik))
    close(table.loc["rcs(b, 4) nonlinear"], straight.lr_test(fit))
    close(fit.lr_test(straight)["chi2"], 2 * (fit.loglik - straight.loglik))
    close(table.loc["TOTAL", "chi2"], 2 * (fit.loglik + 300 * np.log(300)))
    assert f"chi2 {table.loc['TOTAL', 'chi2']:.2f} on 4 df" in fit.summary()
    close(fit.aic, -2 * fit.loglik + 2 * (299 + 4))


def test_fits_that_are_not_nested_are_refused(data):
    fit = torchcpm.fit_formula("y ~ a + b", data)
    for other, message in [
        (torchcpm.fit_formula("y ~ c", data), "not nested"),
        (torchcpm.fit_formula("y ~ a", data[1:]), "differ in their rows"),
        (torchcpm.fit_formula("y ~ a", data, "probit"), "different links"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.lr_test(other)


@pytest.mark.parametrize("kind", ["none", "interval"])
def test_profile_limits_lie_where_the_deviance_is_critical(kind, device):
    X, y = simulate(80, device=device)
    y = censor(y, kind)
    fit = torchcpm.fit(X, y)
    row = fit.profile_intervals(["x2"], 0.9).loc["x2"]
    assert row["lower"] < row["estimate"] < row["upper"]
    for limit in (row["lower"], row["upper"]):
        held = torchcpm.fit(X[:, :1], y, offset=limit * X[:, 1])
        close(2 * (fit.loglik - held.loglik), stats.chi2.ppf(0.9, 1), 1e-6)


@pytest.mark.parametrize("options", [{"cluster": "id"}, {"robust": True}, {"ridge": 1}])
def test_likelihood_inference_is_refused_where_it_is_invalid(data, options):
    fit = torchcpm.fit_formula("y ~ a + b", data, **options)
    for call in (lambda: fit.anova("lr"), fit.profile_intervals, lambda: fit.lr_test(fit)):
        with pytest.raises(ValueError, match="invalid under"):
            call()
    assert "Wald test" in fit.summary() and "Likelihood ratio" not in fit.summary()


def test_too_few_clusters_are_warned_of(data):
    with pytest.warns(UserWarning, match="3 clusters are too few"):
        fit = torchcpm.fit_formula("y ~ rcs(b, 4)", data, cluster=data["id"] % 3)
    with pytest.warns(UserWarning, match="too few to test"):
        assert np.isnan(fit.anova().loc["TOTAL", "p"])


@pytest.mark.parametrize("kind", ["none", "mixed"])
def test_residuals_are_the_probability_below_less_that_above(kind, device):
    X, y = simulate(60)
    y = censor(y, kind)
    fit = torchcpm.fit(X, y, device=device)
    dense = Dense(fit, X, y)
    masses, member = dense.masses(dense.theta, X), dense.member
    below, above = member.cumsum(1) == 0, member.flip(1).cumsum(1).flip(1) == 0
    close(fit.residuals(), (masses * below).sum(1) - (masses * above).sum(1))


def test_compare_links_equals_separate_fits(data):
    table = torchcpm.fit_formula("y ~ a + b", data).compare_links()
    for link in LINKS:
        close(table.loc[link, "loglik"], torchcpm.fit_formula("y ~ a + b", data, link).loglik)
    assert table["loglik"].is_monotonic_decreasing


@pytest.mark.parametrize("robust", [False, True])
def test_the_parallel_slopes_statistic_matches_autograd(robust, device):
    X, y = simulate(100)
    y = y.log().round()
    fit = torchcpm.fit(X, y, "probit", robust=robust, device=device)
    dense = Dense(fit, X, y)
    rank = (y <= dense.levels[:-1, None]).double().mean(1)

    def rows(theta):
        F = dense.G(dense.index(theta[:-2], X) - (X @ theta[-2:])[:, None] * (rank - 0.5))
        return (torch.cat([F[:, :1], F.diff(), 1 - F[:, -1:]], 1) * dense.member).sum(1).log()

    theta = torch.cat([dense.theta, torch.zeros(2)])
    scores = torch.func.jacrev(rows)(theta)
    H = torch.func.jacrev(torch.func.grad(lambda t: rows(t).sum()))(theta)
    own = scores[:, -2:] - scores[:, :-2] @ torch.linalg.solve(H[:-2, :-2], H[:-2, -2:])
    information = -torch.linalg.inv(torch.linalg.inv(H)[-2:, -2:])
    # A sandwich is raised to the information in any direction in which it is less.
    ratios, directions = linalg.eigh((own.T @ own if robust else information).numpy(), information)
    expected = ((own.sum(0).numpy() @ directions) ** 2 / ratios.clip(min=1)).sum()
    close(fit.parallel_slopes().loc["TOTAL", "chi2"], expected, 1e-6)


@pytest.mark.parametrize(("exposed", "cuts"), [(100, [0.73, 0.99]), (10, None)])
def test_the_parallel_slopes_test_holds_its_level_with_a_sparse_cell(exposed, cuts):
    outcomes = np.random.default_rng(0).random((200, 600))
    outcomes = outcomes if cuts is None else np.digitize(outcomes, cuts)
    fits = [torchcpm.fit(np.arange(600) < exposed, y) for y in outcomes if len(set(y)) > 2]
    assert 0 < np.mean([fit.parallel_slopes()["p"].iloc[0] < 0.05 for fit in fits]) < 0.08


def test_the_parallel_slopes_test_holds_its_level_and_finds_the_culprit():
    p = [
        torchcpm.fit(*simulate(300, seed)).parallel_slopes().loc["TOTAL", "p"]
        for seed in range(150)
    ]
    assert stats.kstest(p, "uniform").pvalue > 0.01
    X, y = simulate(1000, beta=(0.0, 0.0))
    table = torchcpm.fit(X, X[:, 1] + y.log() * (1 + X[:, 0])).parallel_slopes()
    assert table.loc["x1", "p"] < 1e-6


def test_a_group_with_empty_middle_levels_does_not_reject_parallel_slopes():
    random = np.random.default_rng(0)
    x, z = (np.arange(300) < 15) * 1.0, random.normal(size=300)
    y = np.digitize(z + random.logistic(size=300), [2.5, 3.5, 4.5])
    y[:15] = [0] * 14 + [3]
    assert torchcpm.fit(np.c_[x, z], y).parallel_slopes()["p"].iloc[0] > 0.01
