"""Sequences and images, masks, and delayed entry."""

import math

import pytest
import torch

import torchcpm
from tests.heads.test_contract import KINDS
from tests.support import LINKS, censor, close, simulate
from torchcpm import Censored

Y = simulate(60)[1]


@pytest.fixture(params=KINDS, ids=lambda kind: f"{kind[0].kind}-{kind[1]}")
def build(request):
    def build(y=Y, **options):
        head = request.param[0].from_outcomes(y, conditioning=request.param[1], **options).double()
        return head, 0.3 * torch.randn(60, head.in_features, dtype=torch.float64)

    return build


@pytest.mark.parametrize("shape", [(12, 5), (3, 4, 5), (5, 1, 12)])
@pytest.mark.parametrize("kind", ["none", "mixed"])
def test_any_shape_equals_its_rows(build, shape, kind):
    y, weights = censor(Y, kind), torch.rand(60)
    head, eta = build(y.reshape(shape), weights=weights.view(shape))
    close(head.cutpoints, build(y, weights=weights)[0].cutpoints)
    rows, shaped = head.nll(eta, y, weights, "none"), eta.view(*shape, -1)
    close(head.nll(shaped, y.reshape(shape), weights.view(shape), "none"), rows.view(shape))
    close(head.nll(shaped, y.reshape(*shape, 1)), head.nll(eta, y))
    for ask in (lambda d: d.mean, lambda d: d.icdf(0.3), lambda d: d.crps(1.0), lambda d: d.sf(2)):
        close(ask(head(shaped)), ask(head(eta)).view(shape))
    if head.in_features == 1:
        close(head.nll(eta.view(shape), y.reshape(shape)), head.nll(eta, y))
    with pytest.raises(ValueError, match="shape"):
        head.nll(shaped, y.reshape(shape[::-1]))


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("padding", [math.nan, math.inf, -9999.0])
@pytest.mark.parametrize("by", ["mask", "weights"])
def test_padding_reaches_neither_loss_nor_gradient(build, link, padding, by):
    keep = torch.rand(12, 5) < 0.6
    y = Y.view(12, 5).masked_fill(~keep, padding)
    head, eta = build(y, link=link, **{by: keep})
    assert torch.equal(head.levels, build(y[keep], link=link)[0].levels)
    eta = eta.view(12, 5, -1).masked_fill(~keep[..., None], padding).requires_grad_()
    losses = (
        head.nll(eta, y, entry=y / 2, **{by: keep}),
        head.nll(eta[keep], y[keep], entry=y[keep] / 2),
    )
    close(*losses)
    for padded, plain in zip(
        *(torch.autograd.grad(v, [eta, *head.parameters()]) for v in losses), strict=True
    ):
        close(padded, plain)


def test_censored_padding_may_hold_anything(build):
    keep = torch.arange(5) < torch.arange(12)[:, None] % 5
    time, event = (
        Y.view(12, 5).masked_fill(~keep, math.nan),
        torch.where(keep, Y.view(12, 5) < 3, -1),
    )
    y = Censored.from_events(time, event, mask=keep)
    head, eta = build(y, mask=keep)
    rows = Censored.from_events(time[keep], event[keep])
    close(head.nll(eta.view(12, 5, -1), y, mask=keep), head.nll(eta[keep.flatten()], rows))
    assert head.nll(eta, y.reshape(-1), mask=torch.zeros(60, dtype=torch.bool)) == 0


def test_a_weight_may_be_shared_along_a_dimension(build):
    head, eta = build()
    eta, y, each = eta.view(12, 5, -1), Y.view(12, 5), torch.rand(12, 1)
    close(head.nll(eta, y, each), head.nll(eta, y, each.expand(12, 5)))
    with pytest.raises(ValueError, match="weights has shape"):
        head.nll(eta, y, torch.ones(5))


@pytest.mark.parametrize("kind", ["none", "right"])
def test_delayed_entry_divides_by_the_chance_of_being_seen(build, kind):
    y = censor(Y, kind)
    (head, eta), entry = build(y), (y.low if kind == "right" else y) * torch.rand(60)
    expected = head.nll(eta, y, reduction="none") + (1 - head(eta).cdf(entry)).log()
    close(head.nll(eta, y, reduction="none", entry=entry), expected)
    close(head.nll(eta, y, entry=-math.inf), head.nll(eta, y))
    assert head.nll(eta, Y, entry=Y).isnan()


def test_delayed_entry_gives_the_product_limit_estimate():
    time, entry = torch.tensor([2.0, 3, 4, 6, 7]), torch.tensor([0.0, 0, 2.5, 0, 5])
    head = torchcpm.CPMHead.from_outcomes(time).double()
    optimiser = torch.optim.LBFGS(head.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := head.nll(torch.zeros(5), time, entry=entry)).backward()
        return value

    optimiser.step(loss)
    at_risk = ((entry < time[:, None]) & (time >= time[:, None])).sum(1)
    close(head(torch.zeros(1)).sf(time), (1 - 1 / at_risk).cumprod(0), 1e-3)


def test_the_far_tail_keeps_its_digits(build):
    head, eta = build(link="cloglog")
    eta[:, 0], eta[:, 1:] = -8, 0
    hazard = (head.transformation(Y.median()) + 8).exp()
    for dist in (head(eta[:1]), torchcpm.EnsembleDistribution([head(eta[:1])] * 2)):
        assert hazard > 1000 and dist.cdf(Y.median()) == 1
        close(dist.cumulative_hazard(Y.median()), hazard)
    eta[:, 0] = -5
    close(head(eta[:1]).sf(Y.median()).log(), -hazard * math.exp(-3))
