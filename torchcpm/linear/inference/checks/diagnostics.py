"""Checks of a fit: its residuals, its link, and whether its slopes are parallel."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.inference.checks.hypotheses import chi_square_table, quadratic_form
from torchcpm.linear.solver.derivatives import all_derivatives
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.uncertainty.sandwich import Units
from torchcpm.links import LINKS, Link, get_link
from torchcpm.outcomes.nonparametric import totals

# With a free cutpoint for each row, its gap would absorb that row's share of theta's score. So
# the score is adjusted only for moves of A that are smooth in the rank, on this many knots.
_KNOTS = 16
# With few levels the information is used, unless an empty cell leaves it this many times too small.
_SLACK = 2.0


def cell_probabilities(model: Model) -> tuple[Tensor, Tensor]:
    """P(Y* < y) and P(Y* > y) for each row, within any window, in the original order.

    With random effects they are the population's, since only those are uniform under the model.
    """
    model.require("residuals()")
    index, link, ends = model.index_of_rows(model.problem), model.link, []
    for rows, _ in model.problem.contributions:
        low, high = index.at_edges(torch.stack([rows.first, rows.last + 1], 1)).T
        no_low, no_high = rows.open_ends(rows.first, rows.last)
        ends.append((low.masked_fill(no_low, -torch.inf), high.masked_fill(no_high, torch.inf)))
    low, high = ends[0]
    both = torch.stack([link.cdf(low), link.sf(high)])
    for start, stop in ends[1:]:
        # Shares of the window, which may lie far in a tail.
        whole = link.log_cell(start, stop, stop - start)
        parts = [
            link.log_cell(a, b, b - a).masked_fill(a >= b, -torch.inf)
            for a, b in ((start, low), (high, stop))
        ]
        both = (torch.stack(parts) - whole).exp()
    below, above = model.sample.unsorted(both)
    return below, above


def residuals(model: Model) -> pd.Series:
    below, above = cell_probabilities(model)
    return pd.Series((below - above).cpu().numpy(), index=model.sample.index, name="residual")


def compare_links(model: Model, links: str | Link | Sequence[str | Link] | None) -> pd.DataFrame:
    model.require("compare_links()")
    links = [links] if isinstance(links, str | Link) else links
    chosen = [get_link(link) for link in (LINKS if links is None else links)]
    solutions = [solve(replace(model.maximum.full_problem, link=link)) for link in chosen]
    table = pd.DataFrame(
        {"loglik": [each.loglik for each in solutions]},
        index=pd.Index([link.name for link in chosen], name="link"),
    )
    table["difference"] = table["loglik"] - table["loglik"].max()
    table["converged"] = [each.converged for each in solutions]
    return table.sort_values("loglik", ascending=False)


def parallel_slopes(model: Model) -> pd.DataFrame:
    model.require("parallel_slopes()")
    problem, tested = model.problem, model.parts.unvarying_columns()
    most_levels, p = int(problem.segments.edges.diff().max()), len(tested)
    if most_levels < 3 or not p:
        raise ValueError(
            "parallel_slopes needs a predictor whose effect does not already vary, and three or "
            "more levels."
        )
    scores, information = _scores_and_information(model, tested)
    # Remove from theta's score what the fitted coefficients explain.
    size = information.diagonal()[p:].sqrt()
    inverse = torch.linalg.pinv(information[p:, p:] / size / size[:, None], 1e-10, hermitian=True)
    explained = information[:p, p:] / size @ inverse / size
    scores = scores[:p] - explained @ scores[p:]
    variance = information[:p, :p] - explained @ information[p:, :p]
    total = (scores * problem.row_weights).sum(1)
    # The rows' own scores understate the variance where a cell is sparse, and the information
    # does where the ranks themselves are noisy. Where both can apply, the larger is taken.
    classical = (
        most_levels - 1 <= _KNOTS and problem.counts_rows and model.uncertainty.trusts_likelihood
    )
    by_unit = model.uncertainty.deviations_of_total(scores)
    empirical = by_unit @ by_unit.T
    if classical and not torch.linalg.cholesky_ex(variance).info:
        variance = _at_least(empirical / _SLACK, variance)
    else:
        # This turns the information into the scores' variance, if rows are independent.
        units = Units.of(len(problem), next(iter(model.uncertainty.sampled_groups), None))
        multipliers = torch.ones_like(problem.row_weights) * units.multiplier(problem)
        design_effect = multipliers.square().sum() / problem.total_weight
        variance = _at_least(empirical, variance * design_effect)
    terms = [term for term in model.parts.location.design.terms if term.columns[0] in tested]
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
    problem, point = model.problem, model.maximum.solution.point
    rank = problem.marginal_cdf()
    size = len(tested) + len(point.gamma)
    centred = pad(rank - 0.5, (1, 1))
    edges = problem.segments.edges.tolist()
    scaling = model.parts.location.scaling
    X = (scaling.column_directions() / scaling.spread[:, None])[tested] @ problem.Z
    contributions = [
        (contribution, sign, *all_derivatives(contribution, point))
        for contribution, sign in problem.contributions
    ]
    weights = problem.row_weights
    owner = problem.segments.owner[problem.first]
    members = owner.argsort(stable=True).split(
        totals(owner, torch.ones_like(owner), len(edges) - 1).tolist()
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
            ends = contribution.first[rows], contribution.last[rows] + 1
            low, high = (
                torch.cat(
                    [
                        X[:, rows] * centred[at],
                        problem.Z[:, rows],
                        extra[:, rows],
                        hats[:, at - start],
                    ]
                )
                for at, extra in zip(ends, extras[:2], strict=True)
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
