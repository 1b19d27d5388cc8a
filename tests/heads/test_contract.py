"""What every head, and every ensemble of heads, must do."""

import copy
import io
import math

import pandas as pd
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.optim import swa_utils

import torchcpm
from tests.support import LINKS, censor, close, simulate
from torchcpm import Censored, CPMHead, SmoothCPMHead

KINDS = [
    (CPMHead, "shift"),
    (CPMHead, "scale"),
    (CPMHead, "full"),
    (CPMHead, "damped"),
    (SmoothCPMHead, "shift"),
    (SmoothCPMHead, "scale"),
    (SmoothCPMHead, "full"),
]


@pytest.fixture(params=KINDS, ids=lambda kind: f"{kind[0].kind}-{kind[1]}")
def make(request, device):
    def make(y=None, **options):
        y = simulate(60, device=device)[1].log() if y is None else y
        head = request.param[0].from_outcomes(y, conditioning=request.param[1], **options).double()
        for parameter in head.parameters():
            parameter.data.normal_(0, 0.1)
        eta = 0.4 * torch.randn(len(y), head.in_features, dtype=torch.float64, device=device)
        return head, eta, y

    return make


@pytest.fixture(params=["single", "ensemble", "pooled on the link"])
def dist(request, make):
    head, eta, _ = make(link="probit")
    if request.param == "single":
        return head(eta[:3])
    if request.param == "pooled on the link":
        members = [head(eta[:3]), make(link="probit")[0](eta[3:6])]
        return torchcpm.EnsembleDistribution(members, pooling="link")
    return torchcpm.EnsembleDistribution([head(eta[:3]), make(link="logit")[0](eta[3:6])])


def column(dist, *arguments):
    return torch.linspace(*arguments, dtype=torch.float64, device=dist.device)[:, None]


def test_shapes_follow_torchs_rules(dist):
    assert isinstance(dist, torch.distributions.Distribution)
    assert (dist.batch_shape, dist.event_shape) == ((3,), ())
    grid = column(dist, 0.1, 0.9, 5)
    for method in (dist.log_prob, dist.cdf, dist.icdf, dist.crps):
        assert method(0.5).shape == method(grid[:3, 0]).shape == (3,)
        assert method(grid).shape == (5, 3)
        close(method(grid)[2], method(0.5))
    assert dist.mean.shape == (3,) and dist.sample((4, 2)).shape == (4, 2, 3)
    close(dist.expand((2, 3)).mean[1], dist.mean)
    with pytest.raises(ValueError, match="broadcast"):
        dist.cdf(grid[:, 0])
    with pytest.warns(UserWarning, match="every row"):
        dist.log_prob(grid[:3])


def test_icdf_is_the_smallest_value_that_reaches_q(dist):
    q = column(dist, 0.01, 0.99, 21)
    y = dist.icdf(q)
    assert (dist.cdf(y) >= q - 1e-12).all() and (dist.cdf(y - 1e-7) < q).all()
    close(dist.icdf(dist.cdf(y)), y)


def test_moments_and_crps_match_a_fine_grid(dist):
    t = column(dist, -60, 60, 120_001)
    cdf, y = dist.cdf(t), t.new_tensor([-9.0, 0.3, 2.0])
    masses, middles = cdf.diff(dim=0), (t[1:] + t[:-1]) / 2
    mean = (masses * middles).sum(0)
    close(dist.mean, mean, 1e-3)
    close(dist.variance, (masses * (middles - mean) ** 2).sum(0), 2e-3)
    close(dist.crps(y), (cdf - (t >= y).double()).square().sum(0) * 1e-3, 1e-3)


def test_the_latent_map_is_the_cdf_on_the_links_scale(dist):
    q = column(dist, 0.01, 0.99, 21)
    y = dist.from_latent(dist.link.icdf(q))
    close(y, dist.icdf(q))
    z, (low, high) = dist.to_latent(y), dist.probability_range(y)
    assert ((dist.link.cdf(z) > low - 1e-9) & (dist.link.cdf(z) < high + 1e-9)).all()
    close(dist.from_latent(z), y)
    assert dist.to_latent(math.nan).isnan().all() and dist.from_latent(math.nan).isnan().all()


def test_samples_follow_the_cdf(dist):
    draws, t = dist.sample((20_000,)), column(dist, -3, 3, 7)
    assert ((draws[:, None] <= t).double().mean(0) - dist.cdf(t)).abs().max() < 0.015


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kind", ["none", "mixed"])
def test_first_and_second_gradients(make, link, kind, device):
    y = censor(simulate(7, seed=3, device=device)[1], kind)
    head, eta, _ = make(y, link=link, bounds=(0.4, None) if kind == "none" else None)
    names = [name for name, _ in head.named_parameters()]

    def loss(eta, *values):
        return torch.func.functional_call(
            head, dict(zip(names, values, strict=True)), eta
        ).log_prob(y)

    inputs = (eta.requires_grad_(), *head.parameters())
    options = {"fast_mode": True, "nondet_tol": 1e-10}
    assert gradcheck(loss, inputs, **options) and gradgradcheck(loss, inputs, **options)


def test_reductions_and_weights(make):
    head, eta, y = make()
    each, counts = -head(eta).log_prob(y), torch.arange(60, device=y.device) % 3
    close(head.nll(eta, y[:, None], reduction="none"), each)
    close(head.nll(eta, y, reduction="sum"), each.sum())
    close(head.nll(eta[:1], y[:1]), each[0])
    close(head.nll(eta, y, counts), each.repeat_interleave(counts).mean())
    assert head.nll(eta, y, counts - 1).isnan()


def test_a_censored_rows_score_is_its_probability(make):
    head, eta, y = make()
    low, high = (
        y.new_tensor([-math.inf, -1, 1, -math.inf]),
        y.new_tensor([0, 1, math.inf, math.inf]),
    )
    dist = head(eta[:4])
    close(dist.log_prob(Censored(low, high)).exp(), dist.cdf(high) - dist.cdf(low))
    close(head.nll(eta, Censored(y, y)), head.nll(eta, y))


@pytest.mark.parametrize("link", LINKS)
def test_an_all_censored_batch_trains(make, link):
    head, eta, y = make(link=link, bounds=(-1, 2))
    eta = eta[:4].requires_grad_()
    loss = head.nll(eta, y.new_tensor([-1, -50, 2, 50]), reduction="none")
    dist = head(eta)
    close((-loss).exp(), torch.cat([dist.cdf(-1.0)[:2], 1 - dist.cdf(2 - 1e-10)[2:]]))
    loss.sum().backward()
    assert all(each.grad.isfinite().all() for each in (eta, *head.parameters()))
    assert dist.sample((200,)).min() >= -1 and dist.sample((200,)).max() <= 2


@pytest.mark.parametrize("bounds", [None, (-1, 2)])
def test_bad_batches_never_give_a_finite_loss(make, bounds):
    head, eta, y = make(bounds=bounds)
    assert head.nll(eta[:2], y.new_tensor([0.0, math.nan])).isnan()
    for arguments, message in [
        ((torch.zeros(60, 77), y), "eta has shape"),
        ((eta, y[:5]), "y has length 5"),
        ((eta, y.bfloat16()), "rounds outcomes"),
        ((eta, y, None, "max"), "reduction"),
    ]:
        with pytest.raises(ValueError, match=message):
            head.nll(*arguments)


def test_casts_leave_the_levels_alone(make):
    head, eta, y = make()
    for cast in (copy.deepcopy(head).half(), copy.deepcopy(head).bfloat16()):
        assert torch.equal(cast.levels, head.levels)
        close(cast.nll(eta.half(), y), head.nll(eta, y), 1e-2)


@pytest.mark.parametrize("kind", ["avg_fn", "multi_avg_fn"])
@pytest.mark.parametrize("integers", [False, True])
def test_weight_averaging_leaves_the_levels_alone(make, device, kind, integers):
    head, eta, y = make(torch.arange(60, device=device) * 1_000_003 if integers else None)
    rule = {kind: getattr(swa_utils, f"get_ema_{kind}")(0.9)}
    average = swa_utils.AveragedModel(head, use_buffers=True, **rule)
    for _ in range(50):
        average.update_parameters(head)
    close(torchcpm.Head.from_state_dict(average.module.state_dict()).nll(eta, y), head.nll(eta, y))


def test_a_state_cast_to_fewer_digits_is_refused(make):
    head = make()[0]
    with pytest.raises(ValueError, match=r"cast to torch\.float32"):
        head.load_state_dict({name: value.float() for name, value in head.state_dict().items()})


def test_categories_are_matched_by_label(make):
    head, eta, y = make(pd.Categorical(["lo", "mid", "hi"] * 2, ["lo", "mid", "hi"], ordered=True))
    head, fewer = (
        torchcpm.Head.from_state_dict(head.state_dict()),
        y[1:3].remove_unused_categories(),
    )
    eta = eta[:2].to(head.shift.device)
    close(head.nll(eta, fewer), head.nll(eta, [1, 2]))
    close(head(eta).expand((3, 2)).cdf(fewer)[0], head(eta).cdf([1, 2]))
    with pytest.raises(ValueError, match="'top' is not a category"):
        head.nll(eta, pd.Categorical(["lo", "top"], ordered=True))


def test_outcomes_at_a_bound_stay_censored_in_another_precision(make, device):
    head, eta, y = make(torch.linspace(0, 1, 40, device=device).clamp(0.3, 0.7), bounds=(0.3, 0.7))
    close(head.nll(eta, y.double()), head.nll(eta, y), 1e-5)


def test_large_float64_outcomes_keep_their_digits_with_a_float32_network(make, device):
    head, eta, _ = make(1.7e9 + torch.arange(60.0, dtype=torch.float64, device=device))
    dist = head.float()(eta.float())
    assert (dist.cdf(dist.icdf(0.3)) - 0.3).abs().max() < 0.05


def test_scores_work_under_functional_gradients(make):
    head, eta, y = make()

    def score(eta):
        return (head(eta).crps(y) + head(eta).mean).sum()

    close(torch.func.grad(score)(eta), torch.autograd.grad(score(eta.requires_grad_()), eta)[0])


def test_masses_on_different_levels_are_not_mixed():
    members = [CPMHead.from_outcomes(y)(torch.zeros(1)) for y in ([1, 3, 5], [2, 4, 6])]
    with pytest.raises(ValueError, match="different levels"):
        torchcpm.EnsembleDistribution(members).log_prob(2)


def test_a_state_with_other_levels_loads_and_trains(make, device):
    saved, eta, y = make(link="cloglog", bounds=(-1, 2))
    stream = io.BytesIO()
    torch.save(saved.state_dict(), stream)
    state = torch.load(io.BytesIO(stream.getvalue()), weights_only=True)
    other, other_eta, other_y = make(torch.arange(4, device=device))
    optimiser = torch.optim.SGD(other.parameters(), lr=0.01)
    graph_from_before = other.nll(other_eta, other_y)
    other.load_state_dict(state)
    for loaded in (other, torchcpm.Head.from_state_dict(state)):
        assert loaded.nll(eta, y) == saved.nll(eta, y)
    other.nll(eta, y).backward()
    optimiser.step()
    assert other.nll(eta, y) < saved.nll(eta, y) and graph_from_before.requires_grad


@pytest.mark.parametrize("kind", ["none", "mixed"])
@pytest.mark.slow
def test_the_loss_compiles_to_one_graph(make, kind, device):
    head, eta, y = make(
        censor(simulate(60, device=device)[1], kind), link="probit", bounds=(0.2, 9)
    )
    torch.compiler.reset()
    compiled = torch.compile(head.nll, fullgraph=True, backend="aot_eager")
    weights = torch.ones(60, device=device)
    results = [loss(eta.requires_grad_(), y, weights) for loss in (compiled, head.nll)]
    close(*results)
    close(*(torch.autograd.grad(result, eta)[0] for result in results))
