import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

import torchcpm
from tests.support import LINKS, Dense, censor, close, simulate
from torchcpm import Censored

SOLVERS = ["newton", "lbfgs"]
KINDS = ["none", "right", "left", "status", "interval", "mixed"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_two_levels_are_logistic_regression(solver, device):
    X, y = simulate(300)
    fit = torchcpm.fit(X, y > 2, solver=solver, device=device)
    peer = LogisticRegression(C=1e15, solver="newton-cholesky", tol=1e-12).fit(X, y > 2)
    close(fit.beta, peer.coef_[0])
    close(fit.head.cutpoints, -peer.intercept_)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("link", LINKS)
def test_no_predictors_give_the_empirical_cdf(link, solver, device):
    y = simulate(80, device=device)[1].round()
    fit, levels = torchcpm.fit(None, y, link, solver=solver), y.unique()
    table, F = fit.cdf(None, levels), (y <= levels[:, None]).double().mean(1)
    close(table["estimate"], F)
    close(table["se"], (F * (1 - F) / 80).sqrt())
    assert fit.converged and "Levels" in fit.summary() and fit.anova().empty


@given(seed=st.integers(0, 999), power=st.floats(0.1, 5), link=st.sampled_from(LINKS[:4]))
def test_beta_ignores_increasing_transformations(seed, power, link):
    X, y = simulate(40, seed)
    close(torchcpm.fit(X, y**power, link).beta, torchcpm.fit(X, y.log(), link).beta, 1e-12)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("link", LINKS)
def test_both_solvers_reach_a_maximum_with_the_dense_covariance(link, kind, device):
    X, y = simulate(120, device=device)
    y, weights = censor(y, kind), 1 + X[:, 1].abs()
    fit, other = (torchcpm.fit(X, y, link, weights=weights, solver=s) for s in SOLVERS)
    dense = Dense(fit, X, y, weights)
    assert fit.converged and other.converged
    close(fit.loglik, dense.loglik(dense.theta), 1e-10)
    close(torch.func.grad(dense.loglik)(dense.theta), 0, 1e-6)
    close(fit.cov, dense.cov[-2:, -2:], 1e-6)
    close(torch.cat([other.beta, other.se]), torch.cat([fit.beta, fit.se]), 1e-5)


@given(seed=st.integers(0, 9999), kind=st.sampled_from(KINDS[1:]), digits=st.sampled_from([0, 9]))
def test_no_jump_anywhere_would_raise_a_censored_likelihood(seed, kind, digits):
    X, y = simulate(80, seed)
    y = censor(y, kind, seed)
    y = Censored(y.low.round(decimals=digits), y.high.round(decimals=digits))
    fit = torchcpm.fit(X, y)
    # Give every end point, and its left limit, a cutpoint; then ask what a jump would gain.
    points = torch.cat([y.low, y.high]).unique()
    high = 2 * torch.searchsorted(points, y.high)
    low = 2 * torch.searchsorted(points, y.low) - (y.low == y.high).long()
    grid = torch.stack([points - 1e-11 * (1 + points.abs()), points], 1).flatten()[1:]
    levels = fit.head.levels
    edges = torch.cat(
        [-levels.new_tensor([np.inf]), fit.head.cutpoints, levels.new_tensor([np.inf])]
    )
    count = torch.searchsorted(levels, grid.nan_to_num(np.inf, np.inf, -np.inf), right=True)
    if (y.high.isinf() & (y.low >= levels[-1])).any():
        count = torch.where(grid < np.inf, count.clamp(max=len(levels) - 1), len(levels))
    A = torch.cat([edges[count], edges[:1]]).detach().clamp(-99, 99).requires_grad_()
    eta = X @ fit.beta
    loglik = (torch.sigmoid(A[high] - eta) - torch.sigmoid(A[low] - eta)).log().sum()
    close(loglik, fit.loglik, 1e-9)
    gains = torch.autograd.grad(loglik, A)[0][:-1].flip(0).cumsum(0)
    assert fit.converged and gains.max() < 1e-4


def test_right_censoring_gives_kaplan_meier(device):
    time, event = [1, 2, 2, 2, 3, 5, 5, 8, 9], [1, 1, 1, 0, 0, 1, 0, 1, 0]
    fit = torchcpm.fit(None, Censored.from_events(time, event), "cloglog", device=device)
    at_risk, deaths = np.array([9, 8, 4, 2]), np.array([1, 2, 1, 1])
    survival = np.cumprod(1 - deaths / at_risk)
    table = fit.exceedance(None, [1, 2, 5, 8])
    close(table["estimate"], survival)
    close(table["se"], survival * np.cumsum(deaths / at_risk / (at_risk - deaths)) ** 0.5)


def test_interval_censoring_gives_turnbulls_estimate(device):
    y = censor(simulate(60)[1], "interval")
    points = y.high.unique()
    member = ((points > y.low[:, None]) & (points <= y.high[:, None])).double().numpy()
    masses = np.full(len(points), 1 / len(points))
    for _ in range(20_000):
        masses *= (1 / (member @ masses)) @ member / len(member)
    fit = torchcpm.fit(None, y, device=device)
    close(fit.loglik, np.log(member @ masses).sum(), 1e-6)
    close(fit.cdf(None, points[:-1])["estimate"], masses.cumsum()[:-1], 1e-3)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"ridge": 2.0}, {"bounds": (0.5, 9)}])
@pytest.mark.parametrize("kind", ["none", "mixed"])
def test_integer_weights_equal_repeated_rows(kind, options, device):
    X, y = simulate(90, device=device)
    y, counts = censor(y, kind), torch.arange(90, device=device) % 4
    rows = torch.arange(90, device=device).repeat_interleave(counts)
    weighted = torchcpm.fit(X, y, weights=counts, **options)
    repeated = torchcpm.fit(X[rows], y[rows], **options)
    close(weighted.coef_table(), repeated.coef_table())
    close(weighted.loglik, repeated.loglik)
    close(weighted.quantile(X[:2], 0.5), repeated.quantile(X[:2], 0.5))


def test_duplicating_rows_within_clusters_leaves_cluster_errors_unchanged(device):
    X, y = simulate(120, device=device)
    cluster = [f"site {row % 30}" for row in range(120)]
    twice = torchcpm.fit(X.repeat(2, 1), y.repeat(2), cluster=cluster * 2)
    close(twice.cov, torchcpm.fit(X, y, cluster=cluster).cov)


def test_bounds_equal_the_same_rows_given_as_censored(device):
    X, y = simulate(150, device=device)
    rows = Censored(
        y.clamp(max=6).masked_fill(y <= 0.5, -np.inf), y.clamp(min=0.5).masked_fill(y >= 6, np.inf)
    )
    one, other = torchcpm.fit(X, y, bounds=(0.5, 6)), torchcpm.fit(X, rows)
    close(one.coef_table(), other.coef_table())
    close(one.quantile(X[:9], [0.1, 0.5, 0.9]), other.quantile(X[:9], [0.1, 0.5, 0.9]))
    close(one.cdf(X[:2], [0.1, 0.5, 2, 6, 7]), other.cdf(X[:2], [0.1, 0.5, 2, 6, 7]))
    assert one.n_censored == other.n_censored


def test_bounds_also_apply_to_censored_rows(device):
    X, y = simulate(200, device=device)
    y = censor(y, "mixed")
    fit = torchcpm.fit(X, y, bounds=(0.5, 6))
    assert fit.head.levels[[0, -1]].tolist() == [0.5, 6]
    close(fit.head.nll(X @ fit.beta, y, reduction="sum"), -fit.loglik)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_offset_is_a_coefficient_held_fixed(solver, device):
    X, y = simulate(150, device=device)
    full = torchcpm.fit(X, y)
    offset = X[:, 1] * full.beta[1] + 1000
    fixed = torchcpm.fit(X[:, :1], y, offset=offset, solver=solver)
    close(fixed.beta, full.beta[:1])
    close(fixed.mean(X[:3, :1], offset=offset[:3])["estimate"], full.mean(X[:3])["estimate"], 1e-6)
    with pytest.raises(ValueError, match="offset="):
        fixed.mean(X[:3, :1])


@pytest.mark.parametrize("solver", SOLVERS)
def test_ridge_maximises_the_penalised_likelihood_under_separation(solver, device):
    dose = torch.tensor([[0.0], [0], [0], [1], [1], [1]], dtype=torch.float64)
    fit = torchcpm.fit(dose, torch.arange(6), ridge=2, solver=solver, device=device)
    dense = Dense(fit, dose, torch.arange(6.0).double())
    assert fit.converged and fit.se.isfinite().all()
    close(torch.func.grad(dense.loglik)(dense.theta), [0] * 5 + [2 * 0.25 * fit.beta.item()], 1e-6)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("link", LINKS)
def test_large_fits_converge_alike_and_lbfgs_stays_quick(link, device):
    X, y = simulate(30_000, device=device)
    exact, trained = (torchcpm.fit(X, y, link, solver=solver) for solver in SOLVERS)
    assert exact.converged and exact.iterations <= 10
    assert trained.converged and trained.iterations <= 60
    close(trained.beta, exact.beta, 1e-6)


def test_blocks_of_rows_give_the_one_block_answer(monkeypatch):
    X, y = simulate(3000)
    y[:5] = y[5:10]
    whole = torchcpm.fit(X, y).quantile(X[:3], 0.5)
    for module in ("problem", "tridiagonal", "scaling"):
        monkeypatch.setattr(
            f"torchcpm.linear.{module}.row_blocks",
            lambda rows, *_: torchcpm.backend.spans(rows, 200),
        )
    close(torchcpm.fit(X, y).quantile(X[:3], 0.5), whole, 1e-9)


@pytest.mark.parametrize("link", LINKS)
def test_a_nearly_deterministic_outcome_is_not_taken_for_separation(link):
    X, y = simulate(1000, beta=(30.0, 60.0))
    fit = torchcpm.fit(X, y, link)
    assert fit.converged and abs(fit.beta[1] / fit.beta[0] - 2) < 0.05


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_fitting_works_where_autograd_is_off(mode, solver, capsys):
    X, y = simulate(50)
    with mode():
        fit = torchcpm.fit(X, y, solver=solver, progress=True)
    close(fit.beta, torchcpm.fit(X, y).beta, 1e-6)
    assert "log-likelihood" in capsys.readouterr().err


def test_refit_head_is_exact_and_leaves_the_backbone_alone(device):
    X, y = simulate(200, device=device)
    backbone = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Dropout(0.5)).to(X)
    head = torchcpm.refit_head(backbone, X, y, "probit")
    assert backbone.training
    head.nll(backbone.eval()(X).detach(), y, reduction="sum").backward()
    assert max(parameter.grad.abs().max() for parameter in head.parameters()) < 1e-6
    close(torchcpm.refit_head(backbone, X.cpu().numpy(), y, "probit").cutpoints, head.cutpoints)
    for option, message in (("shuffle", "shuffled"), ("drop_last", "inputs has length")):
        with pytest.raises(ValueError, match=message):
            torchcpm.refit_head(backbone, torch.utils.data.DataLoader(X, 64, **{option: True}), y)


@pytest.mark.parametrize("link", LINKS)
def test_flat_likelihoods_from_wild_predictors_or_offsets_converge(link):
    random = np.random.default_rng(0)
    X = random.standard_cauchy((2000, 2))
    fit = torchcpm.fit(X, X[:, 0] + random.normal(size=2000), link)
    assert fit.converged and abs(fit.beta[1] / fit.beta[0]) < 0.01
    X, y = simulate(2000, beta=(30.0, 60.0))
    assert torchcpm.fit(None, y, link, offset=X @ X.new_tensor([30, 60])).converged


def test_narrow_intervals_give_nearly_the_exact_fit(device):
    X, y = simulate(1500, device=device)
    blurred = torchcpm.fit(X, Censored(y * 0.99, y * 1.01))
    close(blurred.coef_table(), torchcpm.fit(X, y).coef_table(), 0.01)
