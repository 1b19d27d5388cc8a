"""A score test of beta(y) = beta + theta * F(y), where F is the marginal CDF."""

import math
from itertools import pairwise, product

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.fitted.sandwich import Groups
from torchcpm.linear.inference.hypotheses import chi_square_table, quadratic_form
from torchcpm.linear.solver.derivatives import all_derivatives

# With a free cutpoint for each row, its gap would absorb that row's share of theta's score. So
# the score is adjusted only for moves of A that are smooth in the rank, on this many knots.
_KNOTS = 16
# With few levels the information is used, unless an empty cell leaves it this many times too small.
_SLACK = 2.0


def parallel_slopes(model: Model) -> pd.DataFrame:
    model.require_rows("parallel_slopes()")
    if model.groupings:
        raise ValueError(
            "parallel_slopes does not work with random effects. Add scale= or varying= and use "
            "lr_test(); or test the fit that has the groups as cluster=."
        )
    problem, varying = model.problem, model.parts.get("varying")
    tested = [i for i in range(len(model.beta)) if varying is None or i not in varying.columns]
    sizes, p = problem.segments.edges.diff(), len(tested)
    if not model.solution.converged or model.ridge or sizes.max() < 3 or not p:
        raise ValueError(
            "parallel_slopes needs a converged fit with a predictor whose effect does not already "
            "vary, three or more levels, and no ridge."
        )
    scores, information = _scores_and_information(model, tested)
    # Remove from theta's score what the fitted coefficients explain.
    size = information.diagonal()[p:].sqrt()
    inverse = torch.linalg.pinv(information[p:, p:] / size / size[:, None], 1e-10, hermitian=True)
    explained = information[:p, p:] / size @ inverse / size
    scores, variance = (
        scores[:p] - explained @ scores[p:],
        information[:p, :p] - explained @ information[p:, :p],
    )
    total = (scores if problem.weights is None else scores * problem.weights).sum(1)
    # The rows' own scores understate the variance where a cell is sparse, and the information
    # does where the ranks themselves are noisy. Where both can apply, the larger is taken.
    classical = sizes.max() - 1 <= _KNOTS and problem.counts_rows and not model.robust
    groups = Groups(problem, model.sample.clusters)
    by_group = groups.total(scores * groups.multiplier)
    empirical = by_group @ by_group.T
    if classical and not torch.linalg.cholesky_ex(variance).info:
        variance = _at_least(empirical / _SLACK, variance)
    else:
        variance = _at_least(empirical, variance * _design_effect(model, groups))
    terms = [term for term in model.design.terms if term.columns[0] in tested]
    sets = {term.name: [tested.index(i) for i in term.columns] for term in terms}
    sets["TOTAL"] = list(range(p))
    # A scale or nominal term may already have given a column this freedom.
    free = variance.diagonal() > 1e-8 * information.diagonal()[:p]
    tests = {
        name: (
            quadratic_form(model, total[i], variance[i][:, i]) if free[i].all() else math.nan,
            len(i),
        )
        for name, i in sets.items()
    }
    return chi_square_table(model, tests)


def _design_effect(model: Model, groups: Groups) -> Tensor | float:
    """What turns the information into the scores' variance, if rows are independent."""
    weights = model.problem.weights
    return (
        1.0
        if weights is None
        else (weights.new_ones(()) * groups.multiplier).square().sum() / weights.sum()
    )


def _at_least(variance: Tensor, floor: Tensor) -> Tensor:
    """Raise a variance in each direction in which it is below the floor."""
    root, failed = torch.linalg.cholesky_ex(floor)
    if failed:
        return variance
    inverse = torch.linalg.inv(root)
    values, vectors = torch.linalg.eigh(inverse @ variance @ inverse.T)
    return (root @ vectors * values.clamp(min=1)) @ (root @ vectors).T


def _scores_and_information(model: Model, tested: list[int]) -> tuple[Tensor, Tensor]:
    """Each row's scores for theta and gamma, and their information, both adjusted for A."""
    problem, point = model.problem, model.solution.point
    rank, size = problem.marginal_cdf(), len(tested) + len(model.gamma)
    centred, edges = pad(rank - 0.5, (1, 1)), problem.segments.edges.tolist()
    X = (model.scaling.column_directions() / model.scaling.spread[:, None])[tested] @ problem.Z
    contributions = [
        (contribution, sign, *all_derivatives(contribution, point))
        for contribution, sign in problem.contributions
    ]
    weights = X.new_ones(len(problem)) if problem.weights is None else problem.weights
    owner = problem.segments.owner[problem.first]
    members = owner.argsort(stable=True).split(
        torch.zeros_like(problem.segments.edges[1:])
        .scatter_add_(0, owner, torch.ones_like(owner))
        .tolist()
    )
    scores, information = X.new_zeros(size, len(problem)), X.new_zeros(size, size)
    for (start, stop), own in zip(pairwise(edges), members, strict=True):
        if stop - start < 2:
            continue
        hats = pad(_hats(rank[start : stop - 1]), (1, 1))
        wide = size + len(hats)
        found, joint = X.new_zeros(wide, len(own)), X.new_zeros(wide, wide)
        for block, (contribution, sign, d, extras) in product(
            bounded_blocks(len(own), wide, X.device), contributions
        ):
            rows = own[block]
            low, high = (
                torch.cat(
                    [
                        X[:, rows] * centred[at],
                        problem.Z[:, rows],
                        extra[:, rows],
                        hats[:, at - start],
                    ]
                )
                for at, extra in (
                    (contribution.first[rows], extras.low),
                    (contribution.last[rows] + 1, extras.high),
                )
            )
            found[:, block] += sign * (high * d.push_high[rows] - low * d.push_low[rows])
            for move, curvature in (
                (low, d.excess_low),
                (high, d.excess_high),
                (high - low, d.coupling),
            ):
                joint.addmm_(move * (curvature[rows] * weights[rows]), move.T, alpha=sign)
        explained = torch.linalg.solve_ex(joint[size:, size:], joint[size:, :size]).result.T
        scores[:, own] = found[:size] - explained @ found[size:]
        information += joint[:size, :size] - explained @ joint[size:, :size]
    return scores, information


def _hats(rank: Tensor) -> Tensor:
    """Piecewise-linear functions of the rank, (knots, K - 1); with few levels, one a cutpoint."""
    knots = rank
    if len(rank) > _KNOTS:
        even = torch.linspace(0, 1, _KNOTS, dtype=rank.dtype, device=rank.device)
        knots = rank[
            torch.searchsorted(rank, rank[0].lerp(rank[-1], even)).clamp(max=len(rank) - 1)
        ]
    knots = knots.unique()
    if len(knots) == 1:
        return torch.ones_like(rank)[None]
    left = (torch.searchsorted(knots, rank, right=True) - 1).clamp(0, len(knots) - 2)
    share = (rank - knots[left]) / knots.diff()[left]
    hats = rank.new_zeros(len(knots), len(rank))
    return hats.scatter_(0, torch.stack([left, left + 1]), torch.stack([1 - share, share]))
