"""Competing risks against R's survival and cmprsk, and against integrals on a fine grid."""

import math

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.several.cases import risks_case
from tests.several.mgus import MGUS, R
from tests.support import LINKS, close
from torchcpm import Censored, CompetingRisksHead, CPMHead, SmoothCPMHead, fit

TIME, CAUSE = (torch.tensor(MGUS[name].to_numpy()) for name in ("time", "cause"))
ENTRY = TIME * (torch.arange(1, len(TIME) + 1) % 4) // 4
GRID = torch.tensor(R["times"])[:, None]
MIXED = ["smooth", "step", "smooth"]


def states(head, eta=None, grid=GRID):
    dist = head(torch.zeros(1, head.in_features, dtype=torch.float64) if eta is None else eta)
    return torch.cat([dist.sf(grid)[..., None], dist.incidence(grid)], -1)


def test_it_starts_at_rs_aalen_johansen_estimate():
    found = states(CompetingRisksHead.from_outcomes(TIME, CAUSE))
    close(found.flatten(), R["aalen_johansen"], 1e-9)
    close(found[:, 0, 1:].T.flatten(), R["cuminc"], 1e-9)
    delayed = CompetingRisksHead.from_outcomes(TIME, CAUSE, entry=ENTRY)
    close(states(delayed).flatten(), R["delayed"], 1e-9)


@pytest.mark.parametrize("entry", [None, ENTRY])
@pytest.mark.parametrize(
    "stored",
    [lambda t: t, lambda t: t / 12, lambda t: t.double() + 1.7e9, lambda t: (t / 12).double()],
    ids=["whole", "float32", "timestamps", "once float32"],
)
def test_that_estimate_maximises_the_likelihood_with_ties(entry, stored):
    entry = None if entry is None else stored(entry)
    head = CompetingRisksHead.from_outcomes(stored(TIME), CAUSE, entry=entry).double()
    head.nll(torch.zeros(len(TIME), 2), stored(TIME), CAUSE, None, "sum", entry=entry).backward()
    assert max(each.grad.abs().max() for each in head.parameters()) < 1e-6


@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3), st.integers(1, 3)), min_size=1),
    st.sampled_from(LINKS),
)
def test_any_small_sample_gives_the_aalen_johansen_estimate(rows, link):
    time, cause, weights = np.array(rows).T
    assume(cause.any())
    cause = np.unique([0, *cause], return_inverse=True)[1][1:]
    surviving, incidence, expected = 1.0, np.zeros(cause.max()), []
    for t in range(7):
        events = np.bincount(cause, weights * (time == t))[1:]
        hazards = events / max(1, weights[time >= t].sum())
        incidence, surviving = incidence + surviving * hazards, surviving * (1 - hazards.sum())
        expected.append([surviving, *incidence])
    head = CompetingRisksHead.from_outcomes(time, cause, link, weights=weights)
    close(states(head, grid=torch.arange(7)[:, None])[:, 0], expected, 1e-6)


@pytest.mark.parametrize(("entry", "name"), [(None, "cox"), (ENTRY, "cox_delayed")])
def test_a_linear_predictor_gives_rs_cause_specific_cox_models(entry, name):
    X = torch.tensor(np.c_[MGUS["age"], MGUS["sex"] == "M", MGUS["mspike"]])
    centre, scale = X.mean(0), X.std(0)
    head = CompetingRisksHead.from_outcomes(TIME, CAUSE, entry=entry).double()
    beta = torch.zeros(3, 2, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([beta, *head.parameters()], 1, 80, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := head.nll((X - centre) / scale @ beta, TIME, CAUSE, entry=entry)).backward()
        return value

    optimiser.step(loss)
    # The full likelihood differs a little from the partial one, but not from the linear fit's.
    close(-beta.T, torch.tensor(R[name]).view(2, 3) * scale, 0.01)
    if entry is None:
        close(
            beta[:, 0] / scale, fit(X, Censored.from_events(TIME, CAUSE == 1), "cloglog").beta, 1e-3
        )
        new = (torch.tensor([[60, 0, 2], [80, 1, 1]]) - centre) / scale
        expected = torch.tensor(R["cox_curves"]).view(2, 6, 3).transpose(0, 1)
        close(states(head, new @ beta)[:5], expected[:5], 5e-3)


@pytest.mark.parametrize("options", [{"kind": "smooth"}, {"max_levels": 40}])
def test_smooth_and_binned_heads_start_near_that_estimate(options):
    found = states(CompetingRisksHead.from_outcomes(TIME, CAUSE, **options))
    close(found[1:5].flatten(), R["aalen_johansen"][3:15], 0.025)


@pytest.mark.parametrize("kind", ["step", "smooth", MIXED])
@pytest.mark.parametrize("link", LINKS)
def test_the_states_sum_to_one_and_incidence_only_rises(kind, link):
    head, eta, _ = risks_case(kind, link=link, conditioning="full")
    grid = torch.tensor([-math.inf, 0, *np.arange(0.25, 14, 0.25), 1e6, math.inf])[:, None]
    found = states(head, (5 * eta[:6]).requires_grad_(), grid)
    close(found.sum(-1), 1, 1e-12)
    assert (found[..., 1:].diff(dim=0) > -1e-9).all() and not found[:2, :, 1:].any()
    found[..., 1].sum().backward()
    assert all(each.grad.isfinite().all() for each in head.parameters())


@pytest.mark.parametrize("kind", ["step", "smooth", MIXED])
@torch.no_grad()
def test_incidence_adds_up_the_likelihood_of_each_event(kind):
    head, eta, _ = risks_case(kind, conditioning="damped" if kind == "step" else "scale")
    dist, kinds = head(2 * eta[:3]), [kind] * 3 if isinstance(kind, str) else kind
    # Cubes crowd the grid near zero, and it has an edge at each whole number.
    edges = torch.linspace(0, 1, 4001, dtype=torch.float64)
    edges = torch.cat([edges**6, 1 + edges[1:] * 8])[:, None]
    for column, each in enumerate(kinds):
        if each == "step":
            levels = head.margins[column].levels[:-1]
            total = dist.log_prob(levels[levels <= 9][:, None], column + 1).exp().sum(0)
        else:
            density = dist.log_prob((edges[1:] + edges[:-1]) / 2, column + 1).exp()
            total = (density * edges.diff(dim=0)).sum(0)
        close(dist.incidence(9.0)[:, column], total, 1e-4)
    close(dist.log_prob(9.0, 0).exp(), dist.sf(9.0))
    time, cause = dist.sample((20_000,))
    drawn = torch.stack([(time <= 9) & (cause == k) for k in (1, 2, 3)], -1)
    close(drawn.double().mean(0), dist.incidence(9.0), 0.012)


def test_times_that_passed_through_float32_still_tie():
    years = TIME.double() / 12
    head, eta = CompetingRisksHead.from_outcomes(years, CAUSE), torch.zeros(len(TIME), 2)
    for stored in (years.float(), years.float().double()):
        close(head.nll(eta, stored, CAUSE), head.nll(eta, years, CAUSE))


def test_smooth_causes_may_tie_at_time_zero():
    time, cause = torch.arange(60.0).sub(17).relu(), torch.arange(60) % 3
    head = CompetingRisksHead.from_outcomes(time, cause, kind="smooth", knots=5)
    close(states(head, grid=torch.zeros(1, 1)).flatten(), [0.8, 0.1, 0.1], 1e-6)
    close(head.nll(torch.zeros(2, 2), [0, 0], [1, 2], None, "none").neg().exp(), 0.1, 1e-6)


def test_many_rows_are_done_in_blocks_with_the_same_answer():
    head = CompetingRisksHead.from_outcomes(TIME, CAUSE)
    eta, times = torch.randn(4000, 2), TIME[torch.arange(4000) % 1000]
    close(head(eta).incidence(times)[:50], head(eta[:50]).incidence(times[:50]), 1e-6)


def test_a_risk_set_that_empties_early_is_reported():
    time, cause, entry = [1, 3, 4, 5, 6], [1, 2, 1, 2, 0], [0, 2, 2, 2, 2]
    with pytest.warns(UserWarning, match="At time 1, every row at risk"):
        head = CompetingRisksHead.from_outcomes(time, cause, entry=entry)
    assert head.nll(torch.zeros(5, 2), time, cause, entry=entry) < 2


def test_bad_input_is_named():
    head, eta, (time, cause) = risks_case("step")
    build = CompetingRisksHead.from_outcomes
    for call, message in [
        (lambda: head.nll(eta, time, cause + 1), "cause is 4 in 15 rows.*1 to 3"),
        (lambda: head.nll(eta, time, cause / 2), "cause is 0.5, 1.5"),
        (lambda: head(eta).log_prob(time, -1), "cause is -1"),
        (lambda: head.nll(eta, time, cause[:5]), "cause has length 5"),
        (lambda: head.nll(eta, time), "cause is missing"),
        (lambda: head.nll(eta, Censored(time, time), cause), "plain numbers"),
        (lambda: build(time, cause[:5]), "cause has length 5"),
        (lambda: build(time, cause * 2), "without a gap"),
        (lambda: build(time, cause * 0), "no event"),
        (lambda: build(time * math.nan, cause), "time has 60 missing"),
        (lambda: build(time, cause, entry=time), "not before time, in 45 rows"),
        (lambda: build(time, cause, kind=["step"]), "a list of 3"),
        (lambda: build([1, 1, 1], [1, 2, 0], kind="smooth"), "Cause 1: "),
        (lambda: CompetingRisksHead([CPMHead.from_outcomes(time, bounds=(2, None))]), "left-"),
        (lambda: CompetingRisksHead([SmoothCPMHead.from_outcomes(time, counts=True)]), "counts"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert head.nll(eta, time, cause, None, "none", entry=time + 1).isnan().all()
    assert torch.func.vmap(head.nll)(eta[None], time[None], cause[None] + 1).isnan()
