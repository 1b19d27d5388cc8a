"""Each row's log-likelihood and its derivatives, for any mix of shapes, scales and segments."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.distributions.latent import rescaled
from torchcpm.likelihood import RowDerivatives, row_derivatives
from torchcpm.linear.solver.blocks import Block
from torchcpm.linear.solver.problem import Point, Problem


class Extras(NamedTuple):
    """How the shape and scale coefficients lower each row's two ends, as Z does: each (q, rows).

    ``rise`` is ``high - low``, which for a scale is too small to find by subtracting.
    """

    low: Tensor
    high: Tensor
    rise: Tensor


def by_block(
    problem: Problem, point: Point, scratch: Tensor, cautious: bool = False
) -> Iterator[tuple[Block, RowDerivatives, Extras | None]]:
    """Unweighted derivatives in the ends before they are divided by the scale."""
    (values, widths), (edges, gaps) = point.cutpoints, scratch.unbind()
    infinite, bottom, top = problem.outer_edges
    torch.cat([bottom, values, top], out=edges)
    torch.cat([top, widths, top, top], out=gaps)
    for block in problem.blocks:
        rows, (low, high), gap = block.rows, block.at_ends(edges), block.at_first(gaps)
        if problem.spans_cells:
            gap = torch.where(problem.first[rows] == problem.last[rows], gap, high - low)
        eta, extras = problem.eta_in(point.gamma, block), None
        low, high = low - eta, high - eta
        if problem.shapes:
            below = problem.shape_effects(point.gamma, problem.first[rows], rows)
            above = problem.shape_effects(point.gamma, problem.last[rows] + 1, rows)
            low, high, gap = low - below, high - above, gap - (above - below)
        if problem.U is not None:
            # The extras take high to be low + gap, even where low stands in for an open end.
            no_low = block.open_rows[0]
            low[no_low] = high[no_low] - gap[no_low]
        if problem.shapes or problem.U is not None:
            extras = _extras(problem, block, low, high, gap)
        log_scale = problem.log_scale(point.gamma, rows)
        if log_scale is not None:
            rate = log_scale.neg_().exp_()
            low, high, gap = low * rate, high * rate, gap * rate
        d = row_derivatives(problem.link, low, high, gap, block.open_rows, infinite)
        if cautious:
            # At least the curvature of a parabola with the row's slope and its peak near zero.
            pull = (d.push_high - d.push_low).abs_().add_(1e-10) / 2
            no_low, no_high, _ = block.open_rows
            d.excess_low.clamp_(min=pull / (1 + low.abs())).index_fill_(0, no_low, 0)
            d.excess_high.clamp_(min=pull / (1 + high.abs())).index_fill_(0, no_high, 0)
        if log_scale is not None:
            for field, factor in zip(d[1:], [rate] * 2 + [rate.square()] * 3, strict=True):
                field.mul_(factor)
        yield block, d, extras


def all_derivatives(problem: Problem, point: Point) -> tuple[RowDerivatives, Extras]:
    """:func:`by_block` for all the rows at once; without extras, those have no columns."""
    _, parts, extras = zip(
        *by_block(problem, point, problem.Z.new_empty(2, problem.cells + 1)), strict=True
    )
    derivatives = RowDerivatives(*(torch.cat(field) for field in zip(*parts, strict=True)))
    if extras[0] is None:
        return derivatives, Extras(*[problem.Z[:0]] * 3)
    return derivatives, Extras(*(torch.cat(field, 1) for field in zip(*extras, strict=True)))


def latent_ends(problem: Problem, point: Point) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's A - eta at its two ends, and their gap, in a form that autograd can follow.

    They are not yet divided by the scale, and an open end holds some finite number.
    """
    first, last = problem.first, problem.last
    gamma, (values, gaps) = point
    edges = pad(values, (1, 1))
    low, high = edges.gather(0, first), edges.gather(0, last + 1)
    gap = torch.where(first == last, pad(gaps, (1, 1)).gather(0, first), high - low)
    eta = problem.eta(gamma)
    below, above = problem.shape_effects(gamma, first), problem.shape_effects(gamma, last + 1)
    return low - eta - below, high - eta - above, gap - (above - below)


def _log_probabilities(problem: Problem, point: Point) -> Tensor:
    no_low, no_high = problem.open_ends(problem.first, problem.last)
    low, high, gap = latent_ends(problem, point)
    ends = (
        low.masked_fill(no_low, -math.inf),
        high.masked_fill(no_high, math.inf),
        gap.masked_fill(no_low | no_high, math.inf),
    )
    log_scale = problem.log_scale(point.gamma)
    return problem.link.log_cell(*(rescaled(each, log_scale) for each in ends))


def row_log_likelihoods(problem: Problem, point: Point) -> Tensor:
    signed = [
        sign * _log_probabilities(contribution, point)
        for contribution, sign in problem.contributions
    ]
    return sum(signed[1:], signed[0])


def _extras(problem: Problem, block: Block, low: Tensor, high: Tensor, gap: Tensor) -> Extras:
    parts = []
    for columns, basis in problem.shapes:
        ends = ((columns[:, None, block.rows] * at).flatten(0, 1) for at in block.at_ends(basis))
        below, above = ends
        parts.append(Extras(below, above, above - below))
    if problem.U is not None:
        parts.append(Extras(*(problem.U[:, block.rows] * each for each in (low, high, gap))))
    return parts[0] if len(parts) == 1 else Extras(*map(torch.cat, zip(*parts, strict=True)))
