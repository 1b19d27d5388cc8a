"""The survival scores against R, scikit-survival and their definitions; the energy score."""

import json
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.several.mgus import MGUS, R
from tests.support import REFERENCE, close
from torchcpm import Censored, SmoothCPMHead, metrics

SKSURV = json.loads((REFERENCE / "survival-scores.json").read_text())
TIME, CAUSE, AGE, HGB = torch.tensor(MGUS[["time", "cause", "age", "hgb"]].to_numpy()).T
Y = Censored.from_events(TIME, CAUSE > 0)


def test_unos_concordance_and_the_auc_match_scikit_survival():
    # It weights an event that ties with a censoring differently, so the ties are broken.
    y = Censored.from_events(TIME + 0.5 * (CAUSE == 0), CAUSE > 0)
    train, test, times = y[::2], y[1::2], torch.tensor(SKSURV["times"])
    close(metrics.uno_concordance(HGB[1::2], test, train=train, horizon=240), SKSURV["uno"])
    close(metrics.time_dependent_auc(HGB[1::2], test, times, train=train), SKSURV["auc"])
    changing = (HGB[:, None] - AGE[:, None] * times / 512)[1::2]
    close(metrics.time_dependent_auc(changing, test, times), SKSURV["auc_own"], 1e-5)


def test_unos_concordance_matches_r_with_ties():
    close([metrics.uno_concordance(HGB, Y, horizon=limit) for limit in (None, 120)], R["uno"])


def test_the_brier_score_for_a_cause_matches_r():
    times = torch.tensor(R["times"], dtype=torch.float64)
    predicted = ((AGE[:, None] - 70) / 20 + times / 200 - 1).sigmoid()
    found = [metrics.cause_brier_score(predicted, TIME, CAUSE, times, of=k) for k in (1, 2)]
    close(torch.cat(found), R["brier"])
    one = metrics.cause_brier_score(predicted, TIME, CAUSE > 0, times, train=(TIME, CAUSE))
    close(one, metrics.brier_score(1 - predicted, Y, times))


@given(st.integers(0, 1000), st.sampled_from([20, 300]))
def test_antolinis_concordance_is_its_definition(seed, rows):
    torch.manual_seed(seed)
    time, event = torch.randint(8, (rows,)), torch.rand(rows) < 0.7
    survival, weights = torch.randint(5, (rows, 3)) / 4, torch.randint(1, 4, (rows,))
    at_own_time = survival[:, (time >= 3).long() + (time >= 5)].T
    later = (time[:, None] < time) | ((time[:, None] == time) & ~event)
    pairs = (later * event[:, None] * weights[:, None] * weights).double()
    right = ((at_own_time - at_own_time.diagonal()[:, None]).sign() + 1) / 2
    y = Censored.from_events(time, event)
    found = metrics.antolini_concordance(survival, y, [1, 3, 5], weights)
    close(found, (pairs * right).sum() / pairs.sum())


def test_curves_that_never_cross_give_harrells_concordance():
    times = TIME.unique()
    survival = (-times / HGB[:, None] / 10).exp()
    close(metrics.antolini_concordance(survival, Y, times), metrics.concordance(HGB, Y))


def test_weights_count_rows():
    counts = torch.arange(len(TIME)) % 3
    rows, times = torch.arange(len(TIME)).repeat_interleave(counts), [12, 100]
    curves, samples = torch.rand(len(TIME), 2), torch.randn(len(TIME), 3, 2)
    for score in (
        lambda i, w: metrics.uno_concordance(HGB[i], Y[i], w),
        lambda i, w: metrics.time_dependent_auc(curves[i], Y[i], times, w),
        lambda i, w: metrics.cause_brier_score(curves[i], TIME[i], CAUSE[i], times, w),
        lambda i, w: metrics.energy_score(samples[i].transpose(0, 1), curves[i], w),
    ):
        close(score(slice(None), counts), score(rows, None))


def test_the_energy_score_is_unbiased_and_extends_the_crps():
    # Each distance is a Rayleigh variable: of scale 1 to the origin, and root 2 between draws.
    found = metrics.energy_score(torch.randn(2, 200, 200, 2), torch.zeros(200, 200, 2))
    close(found, math.sqrt(math.pi / 2) * (1 - math.sqrt(0.5)), 0.01)
    dist, y = SmoothCPMHead.from_outcomes(HGB)(torch.zeros(200)), HGB[:200]
    close(
        metrics.energy_score(dist.sample((200, 1)).movedim(1, -1), y[:, None]),
        dist.crps(y).mean(),
        0.01,
    )


def test_bad_input_is_named():
    curves = torch.rand(len(TIME), 2)
    early = Censored.from_events([1.0, 2.0], [1, 0])
    for call, message in [
        (lambda: metrics.uno_concordance(HGB, Y, train=early), "Pass a horizon"),
        (lambda: metrics.uno_concordance(HGB, Censored(TIME, TIME + 1)), "only right censoring"),
        (lambda: metrics.antolini_concordance(curves, Y, [5, 2]), "increasing"),
        (lambda: metrics.time_dependent_auc(HGB, Y, [0.5]), "no row has had an event"),
        (lambda: metrics.time_dependent_auc(curves, Y, [1, 2, 3]), "predicted has shape"),
        (lambda: metrics.cause_brier_score(curves, TIME, CAUSE, [1, 2], of=0), "of is 0"),
        (lambda: metrics.cause_brier_score(curves, TIME, -CAUSE, [1, 2]), "cause is -2"),
        (lambda: metrics.energy_score(curves[None], curves), "two or more samples"),
        (lambda: metrics.energy_score(torch.ones(2, 1, 2), [[1, math.nan]]), "missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
