"""The map between the outcome and the link's scale, and ensembles that average on that scale."""

import math
import pickle

import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck

import torchcpm
from tests.support import CDFS, LINKS, censor, close, simulate
from torchcpm import CPMHead, EnsembleDistribution, OutcomeDistribution, SmoothCPMHead
from torchcpm.links import get_link

Y = simulate(200)[1]
HEADS = {
    "step": lambda link: CPMHead.from_outcomes(Y.round().clamp(max=5), link),
    "binned": lambda link: CPMHead.from_outcomes(Y, link, (0.3, 9), 8, conditioning="full"),
    "damped": lambda link: CPMHead.from_outcomes(
        Y.round().clamp(max=5), link, conditioning="damped"
    ),
    "smooth": lambda link: SmoothCPMHead.from_outcomes(Y, link, conditioning="full"),
    "positive": lambda link: SmoothCPMHead.from_outcomes(Y, link, support=(0, None)),
    "bounded": lambda link: SmoothCPMHead.from_outcomes(Y, link, (0.3, 9), conditioning="scale"),
    "counts": lambda link: SmoothCPMHead.from_outcomes(Y.round(), link, counts=True),
}


def predicted(kind, link="logit", rows=4):
    head = HEADS[kind](link).double()
    for parameter in head.parameters():
        parameter.data.normal_(0, 0.2)
    return head(0.5 * torch.randn(rows, head.in_features, dtype=torch.float64))


class Shifted(torchcpm.Link):
    """A link with only the four methods that a user must write."""

    def log_cdf(self, z):
        return torch.special.log_ndtr(z - 1)

    def log_sf(self, z):
        return torch.special.log_ndtr(1 - z)

    def log_pdf(self, z):
        return -((z - 1) ** 2 + math.log(2 * math.pi)) / 2

    def icdf(self, p):
        return torch.special.ndtri(p) + 1


@pytest.mark.parametrize("link", [*LINKS, Shifted()], ids=str)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_a_link_inverts_its_log_tails(link, dtype, tolerance):
    far = [12, 39, 300] if link == "probit" else [12, 39]
    z = torch.tensor([0, 1e-3, 0.1, 0.5, 1, 2, 5, *far, math.inf], dtype=dtype)
    z, link = torch.cat([z, -z]), get_link(link)
    close(link.from_log_tails(*link.log_tails(z)), z, tolerance)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kind", HEADS)
def test_residuals_follow_the_link_and_lead_back(kind, link):
    dist = predicted(kind, link, 1000)
    y = dist.sample()
    z = dist.to_latent(y)
    close(dist.from_latent(z), y, 1e-6)
    assert stats.kstest(CDFS[link](z).detach(), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("pooling", ["linear", "link"])
@pytest.mark.parametrize("kind", HEADS)
def test_an_ensembles_residuals_follow_the_link_and_lead_back(kind, pooling):
    dist = EnsembleDistribution([predicted(kind, rows=500) for _ in range(2)], pooling)
    y = dist.sample()
    z = dist.to_latent(y)
    close(dist.from_latent(z), y, 1e-6)
    assert stats.kstest(z.detach(), "logistic").pvalue > 1e-4


def test_a_censored_value_is_drawn_within_its_interval():
    dist = predicted("smooth", rows=2000)
    y = censor(dist.sample().exp().clamp(max=1e30), "mixed")
    y = torchcpm.Censored(y.low.clamp(min=0).log(), y.high.log())
    z = dist.to_latent(y, torch.Generator().manual_seed(1))
    assert torch.equal(z, dist.to_latent(y, torch.Generator().manual_seed(1)))
    back = dist.from_latent(z)
    assert ((back > y.low - 1e-9) & (back < y.high + 1e-9)).all()


@pytest.mark.parametrize("link", LINKS)
def test_far_tails_and_narrow_cells_survive_float32(link):
    y = torch.randn(20_000)
    dist = CPMHead.from_outcomes(y, link)(25 * torch.randn(20_000).clamp(-1, 1))
    assert torch.equal(dist.from_latent(dist.to_latent(y)), y)
    codes, eta = CPMHead.from_outcomes([0, 1, 2], link), torch.tensor([-30.0, 30.0])
    rated = torchcpm.CategoryDistribution(EnsembleDistribution([codes(eta)] * 2), [1, 2, 5])
    grid = torch.tensor([[1.0], [2.0], [5.0]])
    if link not in ("cloglog", "loglog"):
        close(rated.from_latent(rated.to_latent(grid)), grid.expand(3, 2))


def test_an_outcome_is_carried_to_another_x():
    head = SmoothCPMHead.from_outcomes(Y).double()
    here, there = (torch.full((200,), eta, dtype=torch.float64) for eta in (0.3, 1.5))
    carried = head(there).from_latent(head(here).to_latent(Y))
    close(head.transformation(carried), head.transformation(Y) + 1.2)
    assert gradcheck(lambda eta: head(eta).to_latent(Y[:3]), here[:3].requires_grad_())


def test_the_abstract_methods_are_enough():
    class Exponential(OutcomeDistribution):
        is_discrete = False
        _log_prob = _breakpoints = _expanded = None

        def _cdf(self, y):
            return -torch.expm1(-y)

        def _icdf(self, q):
            return -torch.log1p(-q)

        def _probability_range(self, y):
            return self._cdf(y), self._cdf(y)

    dist, y = Exponential(torch.Size(), torch.float64, torch.float64, "cpu"), Y.clamp(max=9)
    close(dist.to_latent(y), stats.norm.ppf(stats.expon.cdf(y)))
    close(dist.from_latent(dist.to_latent(y)), y)
    assert dist.from_latent(40.0).isfinite()


@pytest.mark.parametrize("kind", ["smooth", "positive"])
@pytest.mark.parametrize("pooled", [False, True])
def test_the_transform_of_a_normal_is_the_distribution(kind, pooled):
    members = [predicted(kind, "probit") for _ in range(2)]
    dist = EnsembleDistribution(members, "link") if pooled else members[0]
    normal = torch.distributions.Normal(Y.new_zeros(()), 1.0)
    flow, y = torch.distributions.TransformedDistribution(normal, dist.as_transform()), Y[:9, None]
    assert flow.rsample((3,)).shape == (3, 4)
    close(flow.log_prob(y), dist.log_prob(y))
    close(flow.cdf(y), dist.cdf(y))
    z = torch.randn(4, dtype=torch.float64, requires_grad=True)
    y = dist.as_transform()(z)
    close(dist.as_transform().log_abs_det_jacobian(z, y), torch.autograd.grad(y.sum(), z)[0].log())
    for lumpy in ("bounded", "counts"):
        with pytest.raises(ValueError, match="no bijection"):
            predicted(lumpy).as_transform()


@pytest.mark.parametrize("kind", HEADS)
def test_link_pooling_averages_the_log_odds(kind):
    members, y = [predicted(kind) for _ in range(3)], Y.new_tensor([[0.5], [1.0], [3.0]])
    pooled = EnsembleDistribution(members, pooling="link")
    assert isinstance(pooled, EnsembleDistribution)
    close(pooled.cdf(y).logit(), torch.stack([each.cdf(y).logit() for each in members]).mean(0))
    close(EnsembleDistribution(members).cdf(y), torch.stack([m.cdf(y) for m in members]).mean(0))
    alone = EnsembleDistribution([members[0]] * 2, pooling="link")
    for answer in (lambda d: d.mean, lambda d: d.crps(y), lambda d: d.log_prob(y.ceil())):
        close(answer(alone), answer(members[0]), 1e-6)


def test_link_pooling_keeps_one_odds_ratio_at_every_cutpoint():
    head, x = HEADS["step"]("logit").requires_grad_(False), torch.tensor([0.0, 1.0])
    pooled = EnsembleDistribution([head(x * 0.5 - 2), head(x * 1.5 + 2)], pooling="link")
    pooled = pickle.loads(pickle.dumps(pooled))
    close(pooled.cdf(head.levels[:-1, None]).logit().diff(), -torch.ones(5, 1), 1e-5)
    rated = [torchcpm.CategoryDistribution(m, [1, 2, 3, 5, 8, 13]) for m in pooled.members]
    close(EnsembleDistribution(rated, "link").cdf(5), pooled.cdf(3), 1e-6)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda: predicted("smooth", "probit"), "differ in their link"),
        (lambda: predicted("bounded"), "bounds or support"),
        (lambda: EnsembleDistribution([predicted("smooth")]), "straight from heads"),
    ],
)
def test_link_pooling_refuses_unlike_members(second, message):
    with pytest.raises(ValueError, match=message):
        EnsembleDistribution([predicted("smooth"), second()], "link")
    with pytest.raises(ValueError, match="different levels"):
        EnsembleDistribution([predicted("step"), predicted("binned")], "link")
    with pytest.raises(ValueError, match="pooling is 'log'"):
        EnsembleDistribution([predicted("step")], "log")
