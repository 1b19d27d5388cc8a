"""Ranks survive where probabilities round to 0 or 1, and autocast changes no answer."""

import pickle

import pytest
import torch
from torch.distributions import Exponential, Gumbel, Laplace, Normal

import torchcpm
from tests.heads.test_contract import KINDS
from tests.support import LINKS, censor, close, simulate
from torchcpm import CategoryDistribution, Conformal, CPMHead, EnsembleDistribution, SmoothCPMHead

ROWS = 199
# At the 80% level, so many of the calibration rows lie outside on each side.
OUTSIDE = 19


def overconfident(head, x, log_scale):
    return head(torch.stack([x, torch.full_like(x, log_scale)], 1))


def assert_ranked(dist, y, exactly=True):
    lower, upper = Conformal(dist, y).interval(dist, 0.8)
    assert lower.isfinite().all() and upper.isfinite().all()
    for outside in (int((y < lower).sum()), int((y > upper).sum())):
        assert OUTSIDE - 1 <= outside <= OUTSIDE if exactly else OUTSIDE // 2 < outside <= OUTSIDE


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("compute_dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("log_scale", [-3.0, -9.0])
def test_conformal_ranks_the_rows_of_an_overconfident_head(link, compute_dtype, log_scale):
    x = torch.randn(ROWS) / 3
    y = x + torch.randn(ROWS)
    options = {"conditioning": "scale", "compute_dtype": compute_dtype}
    smooth = SmoothCPMHead.from_outcomes(y, link, **options)
    members = [overconfident(smooth, x + shift, log_scale) for shift in (0, 0.01)]
    assert_ranked(members[0], y)
    assert_ranked(EnsembleDistribution(members), y)
    step = overconfident(CPMHead.from_outcomes(y, link, **options), x, log_scale)
    assert_ranked(step, y)
    assert_ranked(EnsembleDistribution([step, step]), y)


def test_conformal_ranks_counts_and_categories():
    x = torch.randn(ROWS, dtype=torch.float64) / 3
    y = (40 + 10 * (x + torch.randn(ROWS))).round()
    counts = SmoothCPMHead.from_outcomes(y, "probit", conditioning="scale", counts=True)
    dist = overconfident(counts, x, -6.0)
    assert_ranked(dist, y, exactly=False)
    assert_ranked(CategoryDistribution(dist, [k / 2 for k in range(90)]), y / 2, exactly=False)


@pytest.mark.parametrize("family", [Normal, Laplace, Gumbel])
@pytest.mark.parametrize("scale", [1.0, 0.01])
def test_conformal_limits_of_a_location_family_are_the_residuals_quantiles(family, scale):
    x, errors = torch.randn(2, ROWS)
    dist = family(x, scale)
    lower, upper = Conformal(dist, x + errors).interval(dist, 0.8)
    close(lower - x, errors.sort().values[OUTSIDE], 1e-3)
    close(upper - x, errors.sort().values[-OUTSIDE - 1], 1e-3)


@pytest.mark.parametrize("kind", [CPMHead, SmoothCPMHead])
def test_a_missing_prediction_has_missing_limits(kind):
    y = torch.randn(ROWS)
    head = kind.from_outcomes(y, bounds=(-2.2, 2.2))
    limits = Conformal(head(torch.zeros(ROWS)), y).interval(head([0.0, torch.nan]), 0.8)
    assert torch.stack(limits).isnan().tolist() == [[False, True]] * 2


def test_conformal_reaches_beyond_a_foreign_support():
    assert_ranked(Exponential(torch.full((ROWS,), 50.0)), torch.randn(ROWS))


@pytest.mark.parametrize("kind", [CPMHead, SmoothCPMHead])
def test_conformal_limits_include_tied_rows_and_survive_pickling(kind):
    y = torch.randn(ROWS).mul(2).round().div(10).clamp(min=-0.2)
    options = {"support": (-0.2, None)} if kind is SmoothCPMHead else {}
    dist = kind.from_outcomes(y, **options)(torch.zeros(ROWS))
    lower, upper = pickle.loads(pickle.dumps(Conformal(dist, y))).interval(dist, 0.8)
    assert (lower == -0.2).all() and (upper >= y.sort().values[-OUTSIDE - 1]).all()
    close(upper, y.sort().values[-OUTSIDE - 1], 1e-5)


@pytest.mark.parametrize(("kind", "conditioning"), KINDS)
@torch.no_grad()
def test_autocast_changes_no_answer(kind, conditioning):
    # Many rows on many levels take the path that interpolates.
    rows = 2200 if (kind, conditioning) == (CPMHead, "shift") else 60
    y = simulate(rows)[1].float() + 100
    seen = censor(y - 100, "right")
    head = kind.from_outcomes(y, conditioning=conditioning, compute_dtype=torch.float32)
    eta = 0.3 * torch.randn(rows, head.in_features)
    q = torch.tensor([0.2, 0.7])

    def answers():
        found = [head.nll(eta, y, y, entry=y - 1), head.transformation(y), head.cutpoints]
        few = head(eta[:9])
        for dist, at in ((head(eta), y), (EnsembleDistribution([few, few]), y[:9])):
            found += [dist.mean, dist.crps(at), dist.log_prob(at), dist.sf(at), dist.icdf(0.3)]
        found += [dist.variance, *Conformal(dist, at).interval(dist, 0.5)]
        codes = CPMHead.from_outcomes([0, 1, 2], compute_dtype=torch.float32)(eta[:, 0])
        found += [CategoryDistribution(codes, [101, 102, 107]).mean, codes.entropy()]
        dist, metrics = head(eta), torchcpm.metrics
        return [
            *found,
            metrics.concordance(eta[:, 0], seen, y),
            metrics.integrated_brier_score(dist.sf(100 + q[:, None]).T, seen, q, y),
            metrics.quantile_loss(dist.icdf(q[:, None]).T, y, q, y),
            metrics.calibration(*dist.probability_range(y), q, y),
            metrics.coverage(y - eta[:, 0], y + 1, y, y),
        ]

    expected = answers()
    with torch.autocast("cpu", torch.bfloat16):
        assert all(map(torch.equal, answers(), expected))
