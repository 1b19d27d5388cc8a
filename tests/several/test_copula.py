"""The joint likelihood against SciPy, autograd and one-dimensional integrals."""

import math
import runpy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from tests.several.cases import MARGINS, joint_case
from tests.support import LINKS, ROOT, close
from torchcpm import Censored, CPMHead, JointHead, SmoothCPMHead

BENCHMARK = runpy.run_path(str(ROOT / "benchmarks/joint.py"))


def by_scipy(dist, ys, row, seen):
    """The normal density of the exact scores, times the conditional probability of the rest."""
    low, high = np.array(
        [
            [stats.norm.ppf(end[row].item()) for end in margin.probability_range(y)]
            for margin, y in zip(dist.margins, ys, strict=True)
        ]
    ).T
    R, exact, rest = dist.correlation[row].numpy(), seen & (low == high), seen & (low < high)
    total, mean, cov = 0.0, np.zeros(rest.sum()), R[rest][:, rest]
    if exact.any():
        own = sum(dist.margins[j].log_prob(ys[j])[row].item() for j in np.flatnonzero(exact))
        together = stats.multivariate_normal(cov=R[exact][:, exact]).logpdf(low[exact])
        total = own + together - stats.norm.logpdf(low[exact]).sum()
        slopes = np.linalg.solve(R[exact][:, exact], R[exact][:, rest]).T
        mean, cov = slopes @ low[exact], cov - slopes @ R[exact][:, rest]
    if not rest.any():
        return total
    options = {"lower_limit": low[rest], "abseps": 1e-12, "maxpts": 20_000}
    return total + math.log(stats.multivariate_normal.cdf(high[rest], mean, cov, **options))


@pytest.mark.parametrize(
    ("kinds", "tolerance"),
    [
        ("smooth positive smooth", 1e-8),
        ("grade smooth", 1e-7),
        ("bounded atom", 2e-4),
        ("damped grade", 2e-4),
        ("counts bounded positive grade", 5e-3),
        ("intervals distinct smooth atom counts grade", 5e-3),
    ],
)
@torch.no_grad()
def test_any_mix_of_margins_matches_scipy(kinds, tolerance):
    head, eta, ys = joint_case(kinds.split(), conditional=True)
    seen = torch.rand(40, len(ys)) > 0.15
    expected = [by_scipy(head(eta), ys, row, seen[row].numpy()) for row in range(12)]
    losses = head.nll(eta, ys, None, "none", mask=seen)
    close(-losses[:12] - torch.tensor(expected, dtype=torch.float64), 0, tolerance)
    close(head(eta).log_prob(ys, seen), -losses)


@pytest.mark.parametrize("outcomes", [2, 3, 4, 8])
@pytest.mark.parametrize("correlation", ["0.5", "0.9"])
def test_the_integrals_error_is_under_a_hundredth(outcomes, correlation):
    assert BENCHMARK["integral_error"](outcomes, correlation, 60)["greatest"] < 0.01


@pytest.mark.parametrize("outcomes", [2, 3, 6])
@torch.no_grad()
def test_rows_that_contradict_the_correlation_are_accurate_too(outcomes):
    head = JointHead([CPMHead.from_outcomes(range(4), "probit") for _ in range(outcomes)], True)
    equal = (0.7 + 0.3 * torch.eye(outcomes, dtype=torch.float64)).expand(50, -1, -1)
    eta = torch.cat([torch.randn(50, outcomes).double(), BENCHMARK["free_values"](equal)], 1)
    dist, y = head(eta), torch.randint(4, (50, outcomes))
    cells = [dist.margins[j].probability_range(y[:, j]) for j in range(outcomes)]
    low, high = (torch.special.ndtri(torch.stack(end, 1)) for end in zip(*cells, strict=True))
    exact = BENCHMARK["one_factor_log_prob"](dist.correlation[0, 0, 1].sqrt(), low, high)
    assert exact.min() < -10 and (dist.log_prob(y) - exact).abs().max() < 0.01


def test_the_fitted_correlation_is_the_polychoric_one():
    counts = np.array([[40.0, 22, 6], [18, 45, 25], [3, 17, 49]])

    def minus_log_likelihood(theta):
        a, b = (np.array([-9, *cuts, 9]) for cuts in (theta[:2], theta[2:4]))
        normal = stats.multivariate_normal(cov=[[1, theta[4]], [theta[4], 1]])
        cdf = normal.cdf(np.dstack(np.meshgrid(a, b, indexing="ij")))
        return -(counts * np.log(np.diff(np.diff(cdf, axis=0), axis=1))).sum() / counts.sum()

    limits = [(-1, -0.1), (0.1, 1)] * 2 + [(0, 0.9)]
    best = optimize.minimize(minus_log_likelihood, [-0.5, 0.5, -0.5, 0.5, 0.5], bounds=limits)
    y, weights = torch.cartesian_prod(torch.arange(3), torch.arange(3)), counts.ravel()
    head = JointHead([CPMHead.from_outcomes(each, weights=weights) for each in y.T]).double()
    optimiser = torch.optim.LBFGS(head.parameters(), line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := head.nll(torch.zeros(9, 2), y, weights)).backward()
        return value

    optimiser.step(loss)
    close([head.correlation[0, 1].item(), loss().item()], [best.x[4], best.fun], 5e-4)


@given(st.lists(st.sampled_from(list(MARGINS)), min_size=2, max_size=5), st.booleans())
def test_it_starts_as_the_sum_of_its_margins(kinds, conditional):
    torch.manual_seed(0)
    head, eta, ys = joint_case(kinds, conditional=conditional, moved=False)
    widths = [margin.in_features for margin in head.margins]
    eta[:, sum(widths) :] = 0
    parts = zip(head.margins, eta[:, : sum(widths)].split(widths, 1), ys, strict=True)
    own = sum(margin.nll(part, y, None, "none") for margin, part, y in parts)
    close(head.nll(eta, ys, None, "none"), own, 1e-9)


@given(st.integers(2, 20), st.sampled_from([0.1, 3.0, 1e4]))
def test_the_correlation_is_always_valid(outcomes, size):
    head = JointHead([CPMHead.from_outcomes([0, 1])] * outcomes, True, points=8).use_float32()
    eta = torch.randn(4, head.in_features) * size
    correlation = head(eta).correlation
    assert (correlation.diagonal(0, -2, -1) == 1).all()
    assert torch.linalg.eigvalsh(correlation.double()).min() > 5e-5
    assert head.nll(eta, torch.randint(2, (4, outcomes))).isfinite()


def test_a_missing_outcome_leaves_the_model_of_the_others():
    head, eta, ys = joint_case(["bounded", "counts", "smooth"])
    others = JointHead([head.margins[0], head.margins[2]], conditional=True).double()
    pair = head.correlation[0, 2].detach() / 0.9999
    smaller = torch.cat([eta[:, ::2], pair.atanh().expand(40, 1)], 1)
    ys[1], eta[:, 1] = ys[1] * math.nan, math.nan
    found = head.nll(eta, ys, None, "none", mask=[[1, 0, 1]])
    close(found, others.nll(smaller, ys[::2], None, "none"))
    ys[1], eta[:, 1] = Censored(torch.full((40,), -math.inf), math.inf), 0
    close(head.nll(eta, ys, None, "none"), found, 1e-4)


def test_the_order_of_the_outcomes_does_not_matter():
    head, eta, ys = joint_case(["bounded", "counts", "smooth", "atom", "distinct"])
    order = [3, 0, 4, 2, 1]
    shuffled = JointHead([head.margins[j] for j in order], conditional=True).double()
    unridged = (head.correlation[order][:, order] - 1e-4 * torch.eye(5)) / 0.9999
    wider = torch.cat([eta[:, order], BENCHMARK["free_values"](unridged.expand(40, -1, -1))], 1)
    close(shuffled.nll(wider, [ys[j] for j in order]), head.nll(eta, ys), 1e-5)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kinds", ["smooth bounded", "step bounded step", "step " * 4 + "smooth"])
def test_the_loss_and_its_gradient_are_finite_far_in_the_tails(link, dtype, kinds):
    y, options = torch.linspace(-2, 2, 50, dtype=dtype), {"link": link, "compute_dtype": dtype}
    make = {
        "smooth": lambda: SmoothCPMHead.from_outcomes(y, **options),
        "bounded": lambda: SmoothCPMHead.from_outcomes(y, bounds=(-1, 1), **options),
        "step": lambda: CPMHead.from_outcomes(y, **options),
    }
    head = JointHead([make[kind]() for kind in kinds.split()], conditional=True).to(dtype)
    size = len(head.margins)
    eta = torch.randn(200, head.in_features, dtype=dtype) * 2
    eta[:, :size] *= torch.logspace(0, 3, 200, dtype=dtype)[:, None]
    loss = head.nll(eta.requires_grad_(), y[torch.randint(50, (200, size))])
    loss.backward()
    assert all(each.isfinite().all() for each in (loss, eta.grad, head.dependence.grad))


@pytest.mark.parametrize("distance", [1, 30])
def test_the_derivatives_in_closed_form_are_autograds(distance, both_paths):
    head, eta, ys = joint_case(
        ["bounded", "counts", "smooth", "atom", "distinct"], conditional=True
    )
    eta[:, :5] *= distance
    expected = torch.func.grad(head.nll)(eta, ys)
    close(torch.autograd.grad(head.nll(eta.requires_grad_(), ys), eta)[0], expected, 1e-5)


def test_too_many_intervals_need_a_chosen_accuracy():
    heads, y = [CPMHead.from_outcomes([0, 1])] * 21, torch.zeros(1, 21)
    with pytest.raises(ValueError, match="only up to 20"):
        JointHead(heads).nll(y, y)
    close(JointHead(heads, points=31).nll(y, y), 21 * math.log(2), 1e-6)


def test_the_benchmark_of_cost_runs():
    assert BENCHMARK["step_cost"]("mixed", 3, 32, seconds=0)["ratio"] > 0
