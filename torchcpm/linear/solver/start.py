"""Where the solvers start: gamma = 0, and the marginal distribution of the outcome."""

import torch

from torchcpm.backend import argsort
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.derivatives import row_log_likelihoods
from torchcpm.linear.solver.problem import Point, Problem

_NARROW_OFFSET = 4.0


def starting_point(problem: Problem) -> Point:
    cdf = problem.marginal_cdf()
    plain = Point(
        cdf.new_zeros(sum(problem.sizes)), Cutpoints.from_probabilities(problem.link, cdf)
    )
    if problem.edges is not None:
        plain.cutpoints.gaps.masked_fill_(problem.segments.free_gaps, 1)
    if problem.offset is None or problem.offset.max() - problem.offset.min() < _NARROW_OFFSET:
        return plain
    # A wide offset strands rows far in the tails. Which remedy works depends on the link, and on
    # whether the offset follows the outcome.
    values, gaps = plain.cutpoints
    ordered = problem.offset[argsort(problem.offset)]
    reach = ordered[(cdf * (len(problem) - 1)).long().clamp(0, len(problem) - 1)]
    choices = [Cutpoints(values + reach, gaps + reach.diff().clamp(min=0))]
    choices += [Cutpoints(values + shift, gaps) for shift in (0.0, ordered[0], ordered[-1])]
    points = [Point(plain.gamma, choice) for choice in choices]
    fits = torch.stack([row_log_likelihoods(problem, point).sum() for point in points])
    return points[int(fits.nan_to_num(-torch.inf).argmax())]
