"""What a joint distribution answers: samples, boxes, and the others given some."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcpm
from tests.several.cases import joint_case
from tests.support import close
from torchcpm import Censored, CPMHead, JointHead

pytestmark = pytest.mark.usefixtures("_no_gradients")


@pytest.fixture
def _no_gradients():
    with torch.no_grad():
        yield


def small(kinds):
    head, eta, ys = joint_case(kinds.split(), conditional=True)
    return head(eta[:2]), [y[:2] for y in ys]


def test_boxes_match_scipy_and_the_samples():
    dist, _ = small("bounded grade counts")
    lower, upper = [0.6, -1, None], [None, 1, 1.5]
    low, high = (
        stats.norm.ppf(
            [m.cdf(far if v is None else v)[0] for m, v in zip(dist.margins, side, strict=True)]
        )
        for side, far in ((lower, -math.inf), (upper, math.inf))
    )
    expected = stats.multivariate_normal.cdf(high, cov=dist.correlation[0], lower_limit=low)
    close(dist.probability(lower, upper)[0], expected, 1e-4)
    draws = dist.sample((40_000,))
    inside = (draws[..., 0] > 0.6) & (draws[..., 1] > -1) & (draws[..., 2] <= 1.5)
    close(inside.double().mean(0), dist.probability(lower, upper), 8e-3)
    close(dist.probability(), 1)
    close(dist.probability({1: 0.2}, {1: 0.8}), 0)
    close(dist.probability({0: 1.0}), dist.margins[0].sf(1.0), 1e-4)
    assert dist.sf([torch.ones(5, 1), 0, 0]).shape == (5, 2)
    assert dist.cdf([math.nan, 0, 0]).isnan().all()


def test_the_masses_of_all_the_cells_sum_to_one():
    dist, _ = small("grade grade grade")
    cells = torch.cartesian_prod(*[torch.arange(-1, 2)] * 3)[:, None]
    close(dist.log_prob(cells).exp().sum(0), 1, 1e-3)
    close(dist.probability(cells - 1, cells), dist.log_prob(cells).exp(), 1e-3)


def test_given_an_exact_value_the_scores_are_normal():
    dist, ys = small("positive smooth")
    other, rho = dist.given({0: ys[0]}).margins[0], dist.correlation[:, 0, 1]
    first, second = (torch.special.ndtri(dist.margins[j].cdf(ys[j])) for j in range(2))
    close(other.cdf(ys[1]), stats.norm.cdf(second, rho * first, (1 - rho**2).sqrt()))
    close(other.log_prob(ys[1]), dist.log_prob(ys) - dist.margins[0].log_prob(ys[0]))
    close(other.icdf(other.cdf(ys[1])), ys[1])
    close(other.from_latent(other.to_latent(ys[1])), ys[1])
    close(other.icdf([[0.0], [1.0]]), dist.margins[1].icdf([[0.0], [1.0]]))


@pytest.mark.parametrize("kind", ["positive", "bounded", "atom", "counts", "damped", "distinct"])
def test_given_intervals_it_is_the_samples_that_fell_in_them(kind):
    dist, ys = small(f"grade {kind} smooth smooth")
    others = dist.given({2: Censored(0.8, math.inf), 0: 1})
    margin, draws = others.margins[0], dist.sample((60_000,))[:, 0]
    kept = draws[(draws[:, 0] == 1) & (draws[:, 2] > 0.8)][:, [1, 3]]
    own, grid = others.sample((20_000,))[:, 0], margin.icdf(torch.tensor([[0.2], [0.5], [0.8]]))
    for found in (kept, own):
        close((found[:, 0] <= grid[:, :1]).double().mean(1), margin.cdf(grid)[:, 0], 0.015)
        both = (found[:, 0] <= grid[1, 0]) & (found[:, 1] <= 1)
        close(both.double().mean(), others.cdf([grid[1], 1.0])[0], 0.015)
    close(margin.mean[0], own[:, 0].mean(), 0.04)
    close(
        margin.crps(grid[1])[0],
        torchcpm.metrics.energy_score(own[:2000, :1, None], grid[1:2, :1]),
        0.05,
    )
    close(margin.icdf(margin.cdf(grid)), grid, 1e-6)
    close(margin.log_prob(ys[1]), others.log_prob([ys[1], 0.0], [[1, 0]]), 5e-3)


def test_conditioning_in_turn_is_conditioning_at_once():
    dist, ys = small("grade smooth bounded counts")
    at_once, in_turn = dist.given({0: ys[0], 2: ys[2]}), dist.given({2: ys[2]}).given({0: ys[0]})
    close(in_turn.log_prob(ys[1::2]), at_once.log_prob(ys[1::2]))
    close(in_turn.correlation, at_once.correlation)
    close(at_once.log_prob(ys[1::2]), dist.log_prob(ys) - dist.log_prob(ys, [[1, 0, 1, 0]]), 2e-3)


def test_given_points_the_correlation_is_the_partial_one():
    dist, ys = small("grade smooth counts")
    precision = torch.linalg.inv(dist.correlation)
    partial = -precision[:, 0, 2] / (precision[:, 0, 0] * precision[:, 2, 2]).sqrt()
    close(dist.given({1: ys[1]}).correlation[:, 0, 1], partial)


def test_a_grid_of_given_values_broadcasts():
    dist, _ = small("bounded grade")
    grid = torch.tensor([[0.6], [1.0], [3.0]], dtype=torch.float64)
    others = dist.given({0: grid})
    assert others.batch_shape == (3, 2) and others.sample((4,)).shape == (4, 3, 2, 1)
    close(others.margins[0].probs[1], dist.given({0: 1.0}).margins[0].probs)
    close(others.margins[0].probs.sum(-1), 1)
    close(others.mean[1], dist.given({0: 1.0}).mean)
    close(dist.expand((3, 2)).given({0: grid}).sf([0]), others.sf([0]))


def test_outcomes_go_by_name_and_categories_by_label():
    table = pd.DataFrame({"size": [1.0, 2, 4, 3], "other": "x"})
    table["grade"] = pd.Categorical(["lo", "lo", "hi", "hi"], ["lo", "hi"], ordered=True)
    head = JointHead({name: CPMHead.from_outcomes(table[name]) for name in ("grade", "size")})
    head.dependence += 1
    eta, codes = torch.zeros(4, 2), np.array([[0, 1], [0, 2], [1, 4], [1, 3]])
    for y in (table, dict(table), [table["grade"], table["size"]]):
        close(head.nll(eta, y, mask=table.notna()), head.nll(eta, codes))
    dist = head(eta)
    assert dist.given({"grade": "hi"}).margins["size"].mean[0] > dist.margins["size"].mean[0]
    assert dist.given({"size": 4}).margins["grade"].cdf("lo")[0] < 0.2
    assert head.nll(eta, codes + 1).isnan()


def test_bad_input_is_named():
    head, eta, ys = joint_case(["smooth", "counts"])
    dist, one = head(eta), head.margins[0]
    for call, message in [
        (lambda: head.nll(eta, [ys[0], ys[1][:5]]), r"y\[1\] has length 5"),
        (lambda: head.nll(eta, ys[:1]), "lists 1 outcome"),
        (lambda: head.nll(eta, ys[0]), r"Pass \(..., 2\)"),
        (lambda: head.nll(eta, {"a": ys[0], "b": ys[1]}), "lacks 0, 1"),
        (lambda: head.nll(eta, ys, mask=torch.ones(40, 3)), "mask has shape"),
        (lambda: head.nll(eta, ys, entry=0.0), "delayed entry"),
        (lambda: dist.given({2: 1.0}), "no outcome 2"),
        (lambda: dist.given({0: 1.0, 1: 1}), "leave one out"),
        (lambda: dist.given({1: 0.5}), "cannot occur"),
        (lambda: dist.given({0: math.nan}), "missing"),
        (lambda: dist.margins["size"], "no outcome 'size'"),
        (lambda: JointHead([one]), "only one head"),
        (lambda: JointHead(one), "a list or a dict"),
        (lambda: JointHead([one, head]), "CPMHead or SmoothCPMHead"),
        (lambda: JointHead([one, one], points=10**6), "points is"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
