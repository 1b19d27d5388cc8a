"""Probabilities of levels and of categories."""

import pandas as pd
import pytest
import torch
from torch.distributions import Categorical, kl_divergence

import torchcpm
from tests.support import LINKS, close
from torchcpm import CategoryDistribution, CPMHead, SmoothCPMHead

Y = torch.tensor([1, 1, 2, 4, 4, 4, 7, 9])


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("conditioning", CPMHead.conditionings)
@pytest.mark.parametrize("members", [1, 2])
def test_a_step_distribution_agrees_with_torchs_categorical(link, conditioning, members):
    head = CPMHead.from_outcomes(Y, link, conditioning=conditioning).double()

    def predict():
        each = [head(0.4 * torch.randn(2, 3, head.in_features).double()) for _ in range(members)]
        return each[0] if members == 1 else torchcpm.EnsembleDistribution(each)

    p, q, grid = predict(), predict(), head.levels.view(-1, 1, 1)
    twins = [
        Categorical(d.cdf(grid).diff(dim=0, prepend=torch.zeros(1, 2, 3)).movedim(0, -1))
        for d in (p, q)
    ]
    close(p.probs, twins[0].probs)
    close(p.mode, head.levels[twins[0].mode])
    close(p.entropy(), twins[0].entropy())
    close(kl_divergence(p, q), kl_divergence(*twins))
    close(p.enumerate_support(expand=False), grid)
    assert p.support.check(p.sample((9,))).all() and not p.support.check(torch.tensor(3.0))


def test_the_network_can_set_every_cutpoint():
    table = torch.tensor([[0.7, 0.05, 0.2, 0.05], [0.1, 0.6, 0.05, 0.25]])
    y = torch.arange(4).expand(2, 4)
    head = CPMHead.from_outcomes(y, conditioning="full").requires_grad_(False)
    eta = torch.zeros(2, 1, head.in_features, requires_grad=True)
    optimiser = torch.optim.Adam([eta], 0.1)
    for _ in range(200):
        optimiser.zero_grad()
        head.nll(eta.expand(2, 4, -1), y, table).backward()
        optimiser.step()
    close(head(eta).probs[:, 0], table, 1e-3)
    with pytest.raises(ValueError, match="max_levels"):
        CPMHead.from_outcomes(torch.randn(1000), conditioning="full")


def test_an_unused_category_has_no_mass_but_a_finite_loss():
    grades = pd.Categorical(list("abcde"), ordered=True)
    head, eta = CPMHead.from_outcomes(grades[[0, 0, 1, 3, 3]]), torch.zeros(1, requires_grad=True)
    close(head(eta).probs[0], [0.4, 0.2, 0, 0.4, 0], 1e-6)
    close(head(eta).log_prob(grades).exp(), head(eta).probs[0], 1e-6)
    close(head(eta).cdf("c"), 0.6, 1e-6)
    assert head.nll(torch.zeros(5), grades).isfinite()
    assert torch.autograd.grad(head(eta).entropy(), eta)[0].isfinite()


def test_what_needs_levels_is_refused_without_them():
    step, other = (CPMHead.from_outcomes(y)(torch.zeros(1)) for y in (Y, Y + 1))
    smooth = SmoothCPMHead.from_outcomes(Y)(torch.zeros(1))
    assert not hasattr(smooth, "probs")
    with pytest.raises(NotImplementedError, match="fixed set of levels"):
        smooth.entropy()
    with pytest.raises(ValueError, match="different levels"):
        kl_divergence(step, other)


@pytest.mark.parametrize("kind", [CPMHead, SmoothCPMHead])
@pytest.mark.parametrize("names", [[1, 2, 5, 10], [40, 30, 20, 10], list("dcba")], ids=str)
def test_categories_are_answered_on_their_own_scale(kind, names):
    codes = kind.from_outcomes([0, 0, 1, 2, 2, 3])(torch.randn(3).double())
    dist, numeric = CategoryDistribution(codes, names), names[0] != "d"
    values, places = torch.tensor(names if numeric else range(4)), torch.arange(4)[:, None]
    cdf = codes.cdf(places + 0.5).masked_fill(places == 3, 1)
    masses = cdf.diff(dim=0, prepend=torch.zeros(1, 3))
    for place, name in enumerate(names):
        for form in (name, pd.Categorical([name] * 3, names, True)):
            close(dist.cdf(form), cdf[place])
            close(dist.log_prob(form).exp(), masses[place])
    close(dist.probs, masses.T)
    close(dist.icdf(0.5), values[(cdf < 0.5).sum(0)])
    close(dist.mode, values[masses.argmax(0)])
    close(dist.mean, values.double() @ masses)
    assert dist.support.check(dist.sample((20,))).all()


def test_a_code_that_is_no_category_makes_the_loss_nan():
    head = torchcpm.CPMHead.from_outcomes(pd.Categorical([1, 2, 2, 3], ordered=True))
    codes, eta = torch.tensor([0, 2, 3, -100]), torch.zeros(4)
    assert head.nll(eta, codes, reduction="none").isnan().tolist() == [False, False, True, True]
    assert head.nll(eta, codes, mask=torch.arange(4) < 2).isfinite()


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("y", [[1, 2, 2, 3, 5, 5], [0, 1, 1]])
def test_a_damped_head_starts_from_parallel_slopes_and_tilts_their_masses(link, y):
    parallel, damped = (
        torchcpm.CPMHead.from_outcomes(y, link, conditioning=kind).double()
        for kind in ("shift", "damped")
    )
    eta = torch.randn(9, damped.in_features, dtype=torch.float64)
    shift, tilt, grid = eta[:, :1], eta[:, 1:], parallel.levels[:, None]
    close(damped(torch.cat([shift, 0 * tilt], 1)).cdf(grid), parallel(shift).cdf(grid))
    masses = parallel(shift).probs * (0.7 * tilt).exp()
    masses = masses / masses.sum(1, keepdim=True)
    close(damped(eta).probs, masses)
    close(damped(eta).cdf(grid).T, masses.cumsum(1))
    close(damped(eta).mean, masses @ parallel.levels.double())
    wild = (300 * eta).requires_grad_()
    (damped.nll(wild, y[:1] * 9) + damped(wild).mean.sum()).backward()
    assert wild.grad.isfinite().all()
