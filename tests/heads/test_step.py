import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcpm
from tests.support import LINKS, close, simulate
from torchcpm import CPMHead


def cells(head, y):
    """Which cell scores each value, read off the probabilities."""
    dist = head(torch.zeros((), dtype=torch.float64))
    cdf = torch.cat([head.link.cdf(head.double().cutpoints), torch.ones(1)])
    return (dist.probability_range(y)[1][:, None] - cdf).abs().argmin(1).tolist()


@pytest.mark.parametrize("link", LINKS)
@given(values=st.lists(st.integers(-5, 5), min_size=2).filter(lambda v: len(set(v)) > 1))
def test_it_starts_at_the_marginal_cdf(link, values):
    y = torch.tensor(values)
    head = CPMHead.from_outcomes(y, link).double()
    close(head(0.0).cdf(head.levels), (y <= head.levels[:, None]).double().mean(1), 1e-12)


@given(seed=st.integers(0, 1000), size=st.floats(0, 3))
def test_cutpoints_are_ordered_whatever_the_parameters(seed, size):
    torch.manual_seed(seed)
    head = CPMHead.from_outcomes(torch.arange(100)).double()
    for parameter in head.parameters():
        parameter.data.normal_(0, size)
    assert (head.cutpoints.diff() >= 0).all()
    close(head(0.3).log_prob(head.levels).exp().sum(), 1)


def test_unseen_outcomes_fall_in_the_cell_that_holds_them():
    y, unseen = [1.0, 2.0, 3.0, 4.0, 5.0], [-9.0, 1.5, 1.6, 2.0, 4.2, 4.5, 99.0]
    assert cells(CPMHead.from_outcomes(y), unseen) == [0, 1, 1, 1, 4, 4, 4]
    assert cells(CPMHead.from_outcomes(y, bounds=(1.5, 4.5)), unseen) == [0, 0, 1, 1, 3, 4, 4]


def test_a_bound_that_censors_no_row_changes_nothing():
    bounded, plain = (CPMHead.from_outcomes([1.0, 2.0], bounds=b) for b in ((0, 9), None))
    assert all(map(torch.equal, bounded.state_dict().values(), plain.state_dict().values()))


def test_ties():
    assert len(CPMHead.from_outcomes([0.1 + 0.2, 0.3, 1]).levels) == 2
    assert len(CPMHead.from_outcomes([0.1 + 0.2, 0.3, 1], tie_tolerance=0).levels) == 3
    large = torch.tensor([2**60, 2**60 + 1, 2**60 + 2])
    head = CPMHead.from_outcomes(large)
    assert cells(head, large) == [0, 1, 2] and head(0.0).icdf(0.5) == large[1]


def test_a_float32_copy_finds_its_own_level():
    y = simulate(500)[1].sort().values
    assert cells(CPMHead.from_outcomes(y), y.float()) == list(range(500))
    single = CPMHead.from_outcomes(torch.tensor([0.2, 0.7, 0.9]), bounds=(0.2, None))
    assert cells(single, [0.2, 0.7, 0.9]) == [0, 1, 2] and not single.has_mean


def test_the_transformation_is_right_continuous_and_silent_beyond_bounds():
    head = CPMHead.from_outcomes([1.0, 2.0, 3.0, 4.0], bounds=(1, 4))
    a = head.cutpoints.tolist()
    close(
        head.transformation([0.5, 1, 1.9, 2, 3.5, 4, 4.5]),
        [np.nan, a[0], a[0], a[1], a[2], a[2], np.nan],
    )


def test_max_levels_bins_by_quantile_and_keeps_censored_ends():
    y = simulate(4000)[1]
    head = CPMHead.from_outcomes(y, max_levels=10).double()
    close(head(0.0).log_prob(head.levels).exp(), [0.1] * 10)
    close(head(0.0).cdf(head.levels[:-1]), (y <= head.levels[:-1, None]).double().mean(1))
    bounded = CPMHead.from_outcomes(y, bounds=(0.5, 20), max_levels=10).double()
    masses = bounded(0.0).log_prob(bounded.levels).exp()
    assert len(masses) == 10
    close(masses[[0, -1]], [(y <= 0.5).double().mean(), (y >= 20).double().mean()])
    assert (
        len(CPMHead.from_outcomes(torch.cat([y, y.new_zeros(40_000)]), max_levels=10).levels) >= 9
    )


def test_weights_and_ordered_categories():
    y = pd.Categorical(["low", "high", "mid"], ["low", "mid", "high"], ordered=True)
    head = CPMHead.from_outcomes(y, weights=[3, 1, 0])
    assert head.levels.tolist() == [0, 2]
    close(head(0.0).cdf(0), 0.75)


def test_interpolated_means_and_crps_equal_direct_ones(device):
    y = simulate(5000, device=device)[1].log()
    for link in ("probit", "cauchit"):
        head = CPMHead.from_outcomes(y, link).double()
        eta = torch.randn(1000, dtype=torch.float64, device=device, requires_grad=True)
        many = head(eta).mean[:20] + head(eta).crps(y[:1000])[:20]
        few = head(eta[:20]).mean + head(eta[:20]).crps(y[:20])
        close(many, few, 1e-10)
        for a, b in zip(
            *(torch.autograd.grad(r.sum(), [eta, head.curve]) for r in (many, few)), strict=True
        ):
            close(a, b, 1e-8)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_minibatches_reach_the_exact_fit_with_a_cutpoint_for_each_row(link, device):
    X, y = simulate(20_000, beta=(2.0, -2.0, 1.0), device=device)
    head, net = CPMHead.from_outcomes(y, link), torch.nn.Linear(3, 1, bias=False, device=device)
    optimiser = torch.optim.Adam([*net.parameters(), *head.parameters()], lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 10 * 79)
    for _ in range(10):
        for rows in torch.randperm(len(y)).split(256):
            optimiser.zero_grad()
            head.nll(net(X[rows].float()), y[rows].float()).backward()
            optimiser.step()
            schedule.step()
    assert (net.weight[0] / torchcpm.fit(X, y, link).beta - 1).abs().max() < 0.02


@pytest.mark.parametrize("kind", ["censored", "entry", "both", "intervals"])
def test_bins_keep_count_of_the_rows_at_risk(kind):
    time, limit = torch.empty(2, 8000, dtype=torch.float64).exponential_()
    entry = torch.rand_like(time) - 0.2 if kind in ("entry", "both") else torch.zeros_like(time)
    limit = limit + entry.clamp(min=0)
    y = torchcpm.Censored.from_events(time.minimum(limit), time <= limit)
    if kind == "intervals":
        last_visit = time - (time + torch.rand_like(time)) % 0.1
        y = torchcpm.Censored(last_visit, last_visit + 0.1)
    y, entry = (time if kind == "entry" else y)[time > entry], entry[time > entry]
    head = CPMHead.from_outcomes(y, "cloglog", max_levels=10).double()
    optimiser = torch.optim.LBFGS(head.parameters(), max_iter=30, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        found = head.nll(torch.zeros(len(y)), y, entry=entry if entry.any() else None)
        found.backward()
        return found

    optimiser.step(loss)
    edges = head.levels[:7]
    errors = head(torch.zeros(1)).sf(edges) - torch.exp(-edges)
    assert errors.abs().max() < 0.02


def test_a_binned_quantile_closes_its_bin_or_is_marked_as_censored():
    time = torch.empty(500, dtype=torch.float64).exponential_()
    y, q = torchcpm.Censored.from_events(time.clamp(max=1), time < 1), torch.arange(1, 20) / 20.1
    exact, head = CPMHead.from_outcomes(y), CPMHead.from_outcomes(y, max_levels=6)
    truth, found = (each(torch.zeros(1)).icdf(q) for each in (exact, head))
    assert torch.equal(found, head.levels[torch.searchsorted(head.levels, truth)])
    assert torch.equal(head.in_censored_end(found), exact.in_censored_end(truth))
    assert head.in_censored_end(found).any() and not head.has_mean
