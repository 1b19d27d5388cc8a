"""Heads that need no float64, as on Apple's MPS."""

import copy

import numpy as np
import pytest
import torch

import torchcpm
from tests.heads.test_contract import KINDS
from tests.support import LINKS, NoFloat64, censor, close, simulate
from torchcpm import CPMHead, SmoothCPMHead
from torchcpm.heads import base

Y = simulate(200)[1].float()
F32 = {"compute_dtype": torch.float32}


@pytest.mark.parametrize(("kind", "conditioning"), KINDS)
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("censoring", ["none", "mixed"])
@pytest.mark.slow
def test_float32_uses_no_float64_and_is_close_to_it(kind, conditioning, link, censoring):
    y, weights = censor(Y, censoring), torch.rand(200)
    heads = [
        kind.from_outcomes(y, link, (0.2, 30), conditioning=conditioning, **o) for o in ({}, F32)
    ]
    eta = (0.3 * torch.randn(200, heads[0].in_features)).requires_grad_()

    def answers(head):
        loss, dist = head.nll(eta, y, weights), head(eta[:5])
        both = torchcpm.EnsembleDistribution([dist, dist])
        assert dist.sample().isfinite().all() and copy.deepcopy(head).state_dict()
        found = [
            dist.mean,
            dist.variance,
            dist.cdf(1.5),
            both.sf([2.0]),
            dist.crps(1),
            both.icdf(0.4),
        ]
        return [loss, *torch.autograd.grad(loss, [eta, *head.parameters()]), *found]

    expected = answers(heads[0])
    with NoFloat64():
        found = answers(heads[1])
    for got, want in zip(found, expected, strict=True):
        close(got, want, 2e-4)
    with pytest.raises(AssertionError, match="float64"), NoFloat64():
        answers(heads[0])


@pytest.mark.parametrize("options", [{"counts": True}, {"support": (0, 1e4)}], ids=str)
def test_counts_and_atoms_work_in_float32(options):
    y = Y.round()
    wide, narrow = (SmoothCPMHead.from_outcomes(y, **options, **o) for o in ({}, F32))
    with NoFloat64():
        found = narrow.nll(torch.zeros(200), y), narrow(torch.zeros(1)).mean[0]
    close(
        torch.stack(found),
        [wide.nll(torch.zeros(200), y).item(), wide(torch.zeros(1)).mean.item()],
        1e-4,
    )


def test_float64_outcomes_find_their_levels():
    y = np.random.default_rng(0).normal(size=500)
    head = CPMHead.from_outcomes(y, **F32)
    with NoFloat64():
        losses = head.nll(torch.zeros(500), y, reduction="none")
    close(losses, np.full(500, np.log(500)), 1e-5)


def test_levels_that_float32_cannot_tell_apart_are_merged_openly_or_refused():
    near = [1.0, 1.0 + 1e-9, 2.0, 3.0]
    with pytest.warns(UserWarning, match="merges its 4 levels into 3"):
        head = CPMHead.from_outcomes(near, **F32)
    close(head(torch.zeros(1)).probs[0], [0.5, 0.25, 0.25], 1e-6)
    with pytest.raises(ValueError, match="cannot tell 1 of the head's 4 levels"):
        CPMHead.from_outcomes(near).use_float32()
    for kind in (CPMHead, SmoothCPMHead):
        with pytest.raises(ValueError, match="Subtract a constant"):
            kind.from_outcomes(1.7e9 + np.arange(50.0), **F32)


def test_a_device_without_float64_selects_float32(monkeypatch):
    monkeypatch.setattr(base, "lacks_float64", lambda device: device.type == "meta")
    head = torch.nn.Sequential(torchcpm.fit(None, Y.double()).head).to("meta")[0]
    assert head.compute_dtype == torch.float32
    assert {each.dtype for each in head.state_dict().values()} == {torch.float32}


def test_states_cross_between_the_precisions():
    wide, narrow = (CPMHead.from_outcomes(Y.double(), "probit", **o) for o in ({}, F32))
    small = CPMHead.from_outcomes([1, 2], **F32)
    small.load_state_dict(wide.state_dict())
    for head in (small, torchcpm.Head.from_state_dict(narrow.state_dict()), narrow.half().float()):
        with NoFloat64():
            loss = head.nll(torch.zeros(200), Y)
        close(loss, wide.nll(torch.zeros(200), Y), 1e-5)
