"""Heads under PyTorch's hooks, transforms, exporter and compiler, and under wild optimisers."""

import math
from itertools import pairwise

import mpmath as mp
import pandas as pd
import pytest
import torch
from torch.func import functional_call, grad, vmap

import torchcpm
from tests.heads.test_contract import KINDS
from tests.support import LINKS, close, simulate
from torchcpm import CPMHead, SmoothCPMHead

X, Y = simulate(100)
ANSWERS = {
    "nll": lambda head, eta, y: head.nll(eta, y, y > 0.5, "none"),
    "log_prob": lambda head, eta, y: head(eta).log_prob(y),
    "moments": lambda head, eta, y: head(eta).mean + head(eta).variance + head(eta).crps(y),
    "tails": lambda head, eta, y: head(eta).icdf(0.3) + head(eta).cdf(y) + head(eta).sf(y),
}


class Asking(torch.nn.Module):
    def __init__(self, head, answer):
        super().__init__()
        self.head, self.answer = head, answer

    def forward(self, eta, y):
        return self.answer(self.head, eta, y)


@pytest.fixture(params=KINDS, ids=lambda kind: f"{kind[0].kind}-{kind[1]}")
def head(request):
    return request.param[0].from_outcomes(Y.round().long(), conditioning=request.param[1]).double()


def rows(head, count):
    return 0.2 * torch.randn(count, head.in_features, dtype=torch.float64), Y[:count].round()


def test_the_loss_runs_the_heads_hooks(head):
    seen = []
    head.register_forward_hook(lambda _, inputs, dist: seen.append(dist))
    head.nll(*rows(head, 3))
    assert len(seen) == 1


@pytest.mark.filterwarnings("ignore:torch.searchsorted.*non-contiguous")
@pytest.mark.parametrize("name", ANSWERS)
def test_per_sample_gradients_equal_a_loop(head, name):
    model, (eta, y) = Asking(head, ANSWERS[name]), rows(head, 3)
    parameters = dict(model.named_parameters())
    gradient = grad(lambda values, *row: functional_call(model, values, row).sum())
    each = vmap(gradient, (None, 0, 0))(parameters, eta, y)
    for i in range(3):
        expected = torch.autograd.grad(
            model(eta[i : i + 1], y[i : i + 1]).sum(), [*head.parameters()]
        )
        for key, want in zip(parameters, expected, strict=True):
            close(each[key][i], want)


@pytest.mark.parametrize("kind", [CPMHead, SmoothCPMHead])
def test_functional_gradients_work_for_many_rows(kind):
    head, eta = kind.from_outcomes(torch.randn(500)), torch.randn(5000, requires_grad=True)
    expected = torch.autograd.grad(head(eta).mean.sum(), eta)[0]
    close(grad(lambda eta: head(eta).mean.sum())(eta), expected, 1e-5)


@pytest.mark.slow
def test_every_answer_exports_with_a_dynamic_batch(head):
    model = Asking(head, lambda *given: [answer(*given) for answer in ANSWERS.values()])
    sizes = [{0: torch.export.Dim("batch", max=100_000)}] * 2
    program = torch.export.export(model, rows(head, 8), dynamic_shapes=sizes, strict=False).module()
    new = rows(head, 37)
    close(torch.stack(program(*new)), torch.stack(model(*new)))


@pytest.mark.slow
@pytest.mark.parametrize("pooling", ["linear", "link"])
@pytest.mark.parametrize("kind", [CPMHead, SmoothCPMHead])
def test_ensembles_and_categories_export_with_a_dynamic_batch(kind, pooling):
    def answers(head, eta, y):
        dist = torchcpm.EnsembleDistribution([head(eta), head(eta + 1)], pooling)
        found = [dist.log_prob(y), dist.cdf(y), torchcpm.CategoryDistribution(dist, [1, 2, 5]).mean]
        if kind is CPMHead:
            found += [dist.icdf(0.3), dist.probs[:, 1], dist.mode, dist.crps(y), dist.variance]
        return found

    head = kind.from_outcomes(Y.round().clamp(max=4).long()).double()
    model, sizes = Asking(head, answers), [{0: torch.export.Dim("batch")}] * 2
    program = torch.export.export(model, rows(head, 8), dynamic_shapes=sizes, strict=False).module()
    new = rows(head, 37)
    close(torch.stack(program(*new)), torch.stack(model(*new)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
@pytest.mark.parametrize("kind", [CPMHead, SmoothCPMHead])
def test_inductor_treats_invalid_rows_as_eager_mode_does(kind):
    head, eta = kind.from_outcomes(Y.clamp(min=0.5), bounds=(0.5, None)), torch.zeros(5)
    y, weights = (
        torch.tensor([1, math.nan, math.nan, 2, math.inf]),
        torch.tensor([1.0, 1, 0, -1, 1]),
    )
    torch.compiler.reset()
    with torch.no_grad():
        compiled = torch.compile(head.nll, fullgraph=True)(eta, y, weights, "none")
    assert compiled.isnan().tolist() == [False, True, False, True, True]
    close(compiled, head.nll(eta, y, weights, "none"), 1e-6)


def test_a_cast_that_goes_round_the_head_does_not_move_its_levels(head):
    head, (eta, y) = type(head).from_outcomes(Y, conditioning=head.conditioning), rows(head, 9)
    eta, state = (
        eta[:, :1].expand(-1, head.in_features),
        {k: v.clone() for k, v in head.state_dict().items()},
    )
    loss = head.nll(eta, y)
    for dtypes in ([torch.bfloat16], [torch.bfloat16, torch.float64]):
        for buffer in head.buffers():
            for dtype in dtypes:
                buffer.data = buffer.to(dtype)
        assert len(dtypes) == 2 or head.nll(eta, y) == loss
        assert all(torch.equal(value, state[name]) for name, value in head.state_dict().items())


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("kind", "conditioning"), KINDS)
def test_a_huge_learning_rate_leaves_finite_ordered_cutpoints(kind, conditioning, link):
    y = torch.bucketize(Y, torch.tensor([0.3, 0.8, 1.5, 4])) if kind is CPMHead else Y
    head = kind.from_outcomes(y, link, conditioning=conditioning)
    network = torchcpm.mlp(2, [], head.in_features)
    optimiser = torch.optim.SGD([*network.parameters(), *head.parameters()], lr=10)
    for _ in range(30):
        optimiser.zero_grad()
        head.nll(network(X.float()), y).backward()
        optimiser.step()
    assert head.cutpoints.isfinite().all() and (head.cutpoints.diff() >= 0).all()


@pytest.mark.parametrize("log_scale", [0.0, -1.5, -2.5])
def test_moments_of_heavy_tails_match_mpmath(log_scale):
    y = torch.empty(500, dtype=torch.float64).cauchy_() ** 3
    head = SmoothCPMHead.from_outcomes(y, conditioning="scale").double().requires_grad_(False)
    knots, heights = head.levels.tolist(), head.cutpoints.tolist()
    chords = (head.cutpoints.diff() / head.levels.diff()).tolist()
    slopes = [
        chords[0],
        *(2 * a * b / (a + b) for a, b in pairwise(chords)),
        chords[-1],
    ]
    scale = mp.exp(log_scale)

    def height(i, t):
        """The rational quadratic of Gregory and Delbourgo, continued by straight lines."""
        s, both = chords[i], t * (1 - t)
        share = (s * t * t + slopes[i] * both) / (s + (slopes[i] + slopes[i + 1] - 2 * s) * both)
        return heights[i] + (heights[i + 1] - heights[i]) * (share if 0 <= t <= 1 else t)

    def moment(power, about):
        total = 0
        for i, (start, end) in enumerate(pairwise(knots)):

            def term(t, i=i, start=start, end=end):
                away, z = start + (end - start) * t - about, height(i, t) / scale
                tail = 1 / (1 + mp.exp(z)) if away > 0 else -1 / (1 + mp.exp(-z))
                return power * away ** (power - 1) * tail * (end - start)

            cuts = {
                0,
                0.01,
                0.05,
                0.2,
                0.5,
                0.8,
                0.95,
                0.99,
                1,
                min(1, max(0, (about - start) / (end - start))),
            }
            cuts |= {-far for far in (1, 8, 60) if i == 0} | {
                1 + far for far in (1, 8, 60) if end == knots[-1]
            }
            total += mp.quad(term, sorted(cuts), method="gauss-legendre", maxdegree=3)
        return float(total)

    dist, mean = head(torch.tensor([[0.0, log_scale]]).double()), moment(1, 0)
    close([dist.mean.item() / mean, dist.variance.item() / moment(2, mean)], [1, 1], 1e-3)


def test_a_step_heads_variance_keeps_a_far_tail():
    head = CPMHead.from_outcomes(pd.Series([0.0, 1.0, 1e12])).double()
    dist = head(torch.tensor([-40.0], dtype=torch.float64))
    close(dist.variance, dist.probs @ (head.levels - dist.mean) ** 2)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_huge_steps_leave_many_cutpoints_finite_and_ordered(link):
    x, y = simulate(5000)
    head, network = CPMHead.from_outcomes(y, link), torchcpm.mlp(2, [])
    optimiser = torch.optim.SGD([*network.parameters(), *head.parameters()], lr=10)
    for rows in torch.randint(5000, (30, 64)):
        optimiser.zero_grad()
        head.nll(network(x[rows].float()), y[rows]).backward()
        optimiser.step()
    assert head.cutpoints.isfinite().all() and (head.cutpoints.diff() >= 0).all()
