"""Plots of predictions that are on the device."""

import torch

import torchcpm
from tests.on_device import check_on_device
from torchcpm import plots


def test_a_heads_curves_are_drawn_from_the_device(device):
    def case(place):
        time, eta = torch.arange(3, 43).to(place), torch.randn(2, 2).to(place)
        risks = torchcpm.CompetingRisksHead.from_outcomes(time, time % 3).to(place)(eta)
        smooth = torchcpm.SmoothCPMHead.from_outcomes(time / 2).to(place)(eta[0])
        drawn = [
            plots.incidence(risks, 20),
            *(plots.predicted_survival(d, 20) for d in (risks, smooth)),
        ]
        return [ax.lines[1].get_xydata() for ax in drawn]

    check_on_device(case, device)
