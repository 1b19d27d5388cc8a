"""Positive and bounded outcomes, atoms and counts."""

import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from torch.autograd import gradcheck

import torchcpm
from tests.support import close
from torchcpm import Censored, SmoothCPMHead

RANDOM = np.random.default_rng(0)
POSITIVE, SHARE = RANDOM.lognormal(size=300), RANDOM.beta(2, 3, 300)
COUNTS = RANDOM.negative_binomial(0.8, 0.1, 300)
CASES = {
    "positive": (POSITIVE, (0, None)),
    "negative": (-POSITIVE, (None, 0)),
    "share": (SHARE, (0, 1)),
    "zeros": (POSITIVE * (SHARE > 0.5), (0, None)),
    "both atoms": (SHARE.clip(0.2, 0.7), (0.2, 0.7)),
}


def predicted(y, rows=1, **options):
    head = SmoothCPMHead.from_outcomes(y, conditioning="full", knots=8, **options).double()
    eta = 0.4 * torch.randn(rows, head.in_features, dtype=torch.float64)
    return torchcpm.Head.from_state_dict(head.state_dict()).requires_grad_(False), eta


@pytest.mark.parametrize("name", CASES)
def test_mass_and_mean_match_an_integral_of_the_density(name):
    y, support = CASES[name]
    head, eta = predicted(y, support=support)
    dist, atoms = head(eta), [limit for limit in support if (y == limit).any()]
    far = dist.icdf([1e-13, 1 - 1e-13]).tolist()
    edges = sorted({*far, *head.levels.tolist()})

    def moment(power):
        def term(t):
            return t**power * dist.log_prob(t).exp().item()

        pieces = sum(quad(term, *pair, epsabs=1e-6)[0] for pair in pairwise(edges))
        return pieces + sum(map(term, map(float, atoms)))

    close([moment(0), moment(1)], [1, dist.mean.item()], 1e-4)
    assert (
        head.has_mean
        and head.bounds == (None, None)
        and not head.in_censored_end(head.levels).any()
    )
    draws = dist.sample((2000,))
    assert (
        dist.support.check(draws).all() and not dist.support.check(torch.tensor([-5.0, 5.0])).all()
    )
    q = torch.linspace(0.01, 0.99, 9, dtype=torch.float64)
    inside = ~torch.isin(dist.icdf(q), torch.tensor(atoms, dtype=torch.float64))
    close(dist.cdf(dist.icdf(q))[inside], q[inside])


def test_an_atom_starts_at_its_share_and_nothing_lies_below_it():
    y = CASES["zeros"][0]
    head = SmoothCPMHead.from_outcomes(y, support=(0, None)).double()
    dist = head(torch.zeros(1))
    close([dist.cdf(0).item(), dist.log_prob(0).exp().item()], [(y == 0).mean()] * 2)
    assert dist.cdf(-1e-9) == dist.icdf(0.05) == 0 and dist.log_prob(-1) == -math.inf
    close(dist.mean, y.mean(), 0.1)


@pytest.mark.parametrize("name", [*CASES, "counts"])
def test_gradients_hold_at_and_near_the_limits(name):
    y, support = CASES.get(name, (COUNTS, None))
    head, eta = predicted(y, 4, support=support, counts=name == "counts")
    values = torch.tensor(
        [y.min(), y.max(), np.median(y).round() if support is None else y[0], y[1]]
    ).double()
    if name in ("positive", "negative", "share"):
        values = values / 50
    for rows in (values, Censored(values - 1, values + 0.01)):
        assert gradcheck(lambda eta, rows=rows: head.nll(eta, rows), eta.requires_grad_())


@pytest.mark.parametrize("options", [{}, {"support": (0, 200)}, {"bounds": (None, 12)}], ids=str)
@pytest.mark.parametrize("members", [1, 3])
def test_counts_match_sums_over_their_masses(options, members):
    head, eta = predicted(COUNTS, members, counts=True, **options)
    each = [head(row[None]) for row in eta]
    dist = each[0] if members == 1 else torchcpm.EnsembleDistribution(each)
    k = torch.arange(13.0 if "bounds" in options else 2000, dtype=torch.float64)
    masses = dist.log_prob(k).exp()
    close(masses.sum(), 1)
    close(dist.cdf(k + 0.3), masses.cumsum(0))
    close(dist.mean, masses @ k, 1e-4)
    close(dist.variance, masses @ (k - masses @ k) ** 2, 1e-3)
    close(dist.crps(3), (masses.cumsum(0) - (k >= 3).double()).square().sum(), 1e-4)
    close(dist.icdf(dist.cdf(k[:12])), k[:12])
    close(dist.log_prob(Censored(1, 4)).exp(), masses[2:5].sum())
    assert (dist.log_prob([-1, 2.5]) == -math.inf).all() and dist.support.check(
        dist.sample((99,))
    ).all()


def test_counts_start_at_the_marginal_masses():
    dist = SmoothCPMHead.from_outcomes(COUNTS, counts=True)(torch.zeros(1))
    close(dist.log_prob([0, 1, 2]).exp(), np.bincount(COUNTS)[:3] / 300, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"support": (1, None)}, "outside the support"),
        ({"support": (3, 1)}, "support: L = 3"),
        ({"counts": True}, "300 fractions"),
        ({"support": (0, None), "bounds": (0, None)}, "share a limit"),
    ],
)
def test_outcomes_that_do_not_fit_the_support_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SmoothCPMHead.from_outcomes(POSITIVE, **options)


def test_a_bound_inside_the_support_still_censors():
    head = SmoothCPMHead.from_outcomes(POSITIVE, bounds=(0.5, None), support=(0, None))
    assert head.bounds == (0.5, None) and not head.has_mean
    close(head.nll(torch.zeros(1), [0.1]), head.nll(torch.zeros(1), [0.5]))


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("limit", [40.0, 365.0, 1e5])
def test_no_quantile_is_drawn_towards_a_distant_censoring_limit(side, limit):
    seen, far = torch.arange(1.0, 12), torch.full((10,), limit)
    ends = side * torch.cat([seen, far]), side * torch.cat([seen, far * torch.inf])
    head = torchcpm.SmoothCPMHead.from_outcomes(torchcpm.Censored(*ends[::side]))
    assert 10 < side * head(torch.zeros(1)).icdf(0.5 + side * 0.02) <= 11
