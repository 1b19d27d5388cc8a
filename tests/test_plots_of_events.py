"""Pictures of times to an event."""

import numpy as np
import pytest
import torch

import torchcpm
from tests.support import censor, close, simulate
from torchcpm import plots


@pytest.mark.filterwarnings("ignore:truncation")
@pytest.mark.parametrize("kind", ["right", "interval", "binned", "late", "float32"])
def test_a_fits_survival_starts_at_time_zero(kind):
    X, y = simulate(100)
    options = {"binned": {"max_levels": 5}, "late": {"truncation": (1 + y * 0.5, None)}}
    outcome = censor(y, kind) if kind in ("right", "interval") else y + 2
    if kind == "interval":
        outcome = torchcpm.Censored(outcome.low.clamp(min=0), outcome.high)
    fit = torchcpm.fit(
        X, outcome.float() if kind == "float32" else outcome, **options.get(kind, {})
    )
    ax = plots.survival(fit, X[:2])
    assert (
        ax.get_xlim()[0] == 0
        and [line.get_xydata()[0].tolist() for line in ax.lines] == [[0, 1]] * 2
    )


def test_an_outcome_that_can_be_negative_starts_at_its_least_value():
    X, y = simulate(100)
    close(plots.survival(torchcpm.fit(X, y.log()), X[:1]).lines[0].get_xdata()[0], y.log().min())


def test_a_heads_curves_start_at_time_zero():
    time, cause = torch.arange(3, 43), torch.arange(40) % 3
    risks = torchcpm.CompetingRisksHead.from_outcomes(time, cause)(torch.randn(2, 2))
    step = torchcpm.CPMHead.from_outcomes(time)(torch.randn(2))
    for dist in (step, risks):
        x, y = plots.predicted_survival(dist, 20).lines[1].get_data()
        close([x[0], y[0], y[-1]], [0, 1, dist.sf(20)[1].item()])
    x, y = plots.incidence(risks, 20, cause=2).lines[1].get_data()
    close([x[0], y[0], y[-1]], [0, 0, risks.incidence(20)[1, 1].item()])
    with pytest.raises(ValueError, match="cause is 0"):
        plots.incidence(risks, 20, cause=0)


def test_a_heads_curve_does_not_fall_where_follow_up_ends():
    time = torch.arange(1, 11)
    head = torchcpm.CPMHead.from_outcomes(torchcpm.Censored.from_events(time, time < 7))
    x, y = plots.predicted_survival(head(torch.zeros(1)), 20).lines[0].get_data()
    close(np.nanmin(y), 0.4, 1e-5)
    assert np.isnan(y[x > 10]).all()
