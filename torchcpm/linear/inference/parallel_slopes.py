"""A score test of beta(y) = beta + theta * F(y), where F is the marginal CDF."""

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.linear.fitted.covariance import Groups
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference.hypotheses import chi_square_table, quadratic_form
from torchcpm.linear.solver.information import all_derivatives

# With a free cutpoint for each row, its gap would absorb that row's share of theta's score. So
# the score is adjusted only for moves of A that are smooth in the rank, on this many knots.
_KNOTS = 16


def parallel_slopes(model: Model) -> pd.DataFrame:
    problem, p = model.problem, len(model.beta)
    if not model.solution.converged or model.ridge or problem.cells < 3 or not p:
        raise ValueError(
            "parallel_slopes needs a converged fit with a predictor, three or more levels, and "
            "no ridge."
        )
    scores, information = _scores_and_information(model)
    total = (scores[:p] if problem.weights is None else scores[:p] * problem.weights).sum(1)
    # Remove from theta's score what the fitted parameters explain.
    explained = torch.linalg.solve(information[p:, p:], information[p:, :p]).T
    variance = information[:p, :p] - explained @ information[p:, :p]
    # The rows' own scores understate the variance where a cell is sparse, and the information
    # does where the ranks themselves are noisy. Where both can apply, the larger is taken.
    classical = problem.cells - 1 <= _KNOTS and problem.counts_rows and not model.robust
    if not classical or torch.linalg.cholesky_ex(variance).info:
        groups = Groups(problem, model.sample.clusters)
        by_group = groups.total((scores[:p] - explained @ scores[p:]) * groups.multiplier)
        observed = by_group @ by_group.T
        variance = _at_least(observed, variance * _design_effect(model, groups))
    sets = {term.name: term.columns for term in model.design.terms}
    sets["TOTAL"] = list(range(p))
    tests = {
        name: (quadratic_form(model, total[i], variance[i][:, i]), len(i))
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


def _scores_and_information(model: Model) -> tuple[Tensor, Tensor]:
    """Each row's unweighted scores for theta, gamma and the moves of A; and their information."""
    problem = model.problem
    rank = problem.marginal_cdf()
    table = pad(torch.cat([rank[None] - 0.5, _hats(rank)]), (1, 1))
    d, p = all_derivatives(problem, model.solution.point), len(model.beta)
    to_columns = model.scaling.column_directions() / model.scaling.spread[:, None]
    size = 2 * p + len(table) - 1
    scores, information = rank.new_empty(size, len(problem)), rank.new_zeros(size, size)
    for rows in bounded_blocks(len(problem), size, model.device):
        Z, weights = problem.Z[:, rows], 1.0 if problem.weights is None else problem.weights[rows]
        low, high = (
            torch.cat([to_columns @ Z * at[0], Z, at[1:]])
            for at in (table[:, problem.first[rows]], table[:, problem.last[rows] + 1])
        )
        scores[:, rows] = high * d.push_high[rows] - low * d.push_low[rows]
        for move, curvature in (
            (low, d.excess_low),
            (high, d.excess_high),
            (high - low, d.coupling),
        ):
            information.addmm_(move * (curvature[rows] * weights), move.T)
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
    left = (torch.searchsorted(knots, rank, right=True) - 1).clamp(0, len(knots) - 2)
    share = (rank - knots[left]) / knots.diff()[left]
    hats = rank.new_zeros(len(knots), len(rank))
    return hats.scatter_(0, torch.stack([left, left + 1]), torch.stack([1 - share, share]))
