"""Where the solvers start: gamma = 0 and the outcome's marginal distribution, or somewhere nearer.

A linear regression saves a small fit one pass over its rows. Starting a large fit from a sample of
its rows leaves two exact passes of five.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import argsort, uses_shortcuts
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.cutpoint_system import NotPositiveDefiniteError
from torchcpm.linear.solver.derivatives import row_log_likelihoods
from torchcpm.linear.solver.information import Evaluator
from torchcpm.linear.solver.newton import Objective, iterate
from torchcpm.linear.solver.policy import Thresholds, is_regular
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.links import Logit

_NARROW_OFFSET = 4.0
# A regression gives the start only if every eta is within so many standard deviations.
FAR_OUT = 6.0
LEAST_UNEXPLAINED = 0.1
_FEWEST_ROWS = 40_000
_STRIDE, _ROWS_A_COLUMN = 32, 200
# The outermost rows are all kept, and each further stretch of this many stands for twice as many.
_TAIL = 128
_MOST_ITERATIONS, _MOST_ROUGH_STEPS, _FAR = 10, 4, 20.0
# From this decrement a row, one exact step reaches the maximum. Few levels make nearer cheap.
_NEAR, _NEARER = 1e-7, 3e-9
_MOST_LEVELS, _MOST_STEPS = 12, 8
# A step must leave less than this share of the decrement, or Newton's own would do better.
_PROGRESS = 0.1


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


def warm_start(objective: Objective, cold: Point) -> Point:
    """The sample's coefficients, and the marginal cutpoints stretched as the sample's were."""
    problem = objective.problem
    if len(problem) < _FEWEST_ROWS:
        return _from_regression(problem, cold)
    stride = min(_STRIDE, len(problem) // (_ROWS_A_COLUMN * (1 + len(cold.gamma))))
    plain = replace(problem, U=None).is_plain and problem.bridge_rows is None
    # On another device, each of the sample's small steps would wait for the host.
    if not uses_shortcuts(problem.Z.device) or stride < 4 or not plain or not len(cold.gamma):
        return cold
    sample = _sample(problem, stride)
    if sample.cells < 2 or sample.optional_cells is not None:
        return cold
    start = starting_point(sample)
    roughly = Thresholds.of(sample)._replace(decrement=10 * sample.total_weight / len(sample))
    found = iterate(Objective(sample, Evaluator(sample), roughly), start, None, _MOST_ITERATIONS)
    # A column that few sampled rows inform would start far from its place.
    if found.schur is None or roughly.is_weak(found.schur / 20):
        return cold
    before, own = (
        point.cutpoints
        if each.offset is None
        else Cutpoints.from_probabilities(each.link, each.marginal_cdf())
        for each, point in ((sample, start), (problem, cold))
    )
    point = Point(found.point.gamma, _stretched(own, before, found.point.cutpoints))
    if _has_few_logit_levels(problem) and sample.cells == problem.cells:
        with contextlib.suppress(NotPositiveDefiniteError):
            return _approach_by_score(problem, point, Evaluator(sample)(found.point).inverse(0.0))
    # This share of the distance is left by a step that uses the sample's information.
    unit, share = problem.total_weight / len(problem), len(cold.gamma) / len(sample)
    expected = _FAR * len(cold.gamma) * stride
    near = _NEAR if problem.cells > len(sample) else _NEARER
    for _ in range(_MOST_ROUGH_STEPS):
        try:
            step = objective.evaluate(point, rough=True).rough_step(found.schur)
        except NotPositiveDefiniteError:
            return cold
        if step.decrement / unit > expected:
            # The sample missed something, such as an outlier, so steps need their line search.
            return point
        point = objective.moved(point, step)
        expected = step.decrement / unit
        if share * expected < near * len(problem):
            break
    return point


def _from_regression(problem: Problem, cold: Point) -> Point:
    """Regress the rows' scores for eta, at the marginal distribution, on the whitened Z."""
    link, Z = problem.link, problem.Z
    if not (problem.is_plain and problem.penalty is None and is_regular(link, problem.offset)):
        return cold
    values, gaps = cold.cutpoints
    zero, one = values.new_zeros(1), values.new_ones(1)
    table = torch.cat([zero, link.log_pdf(values).exp_(), zero, zero, link.cdf(values), one])
    low, high = problem.all_rows.at_ends(table.view(2, -1))
    minus_scores = torch.div(*(high - low).unbind())
    weighted = minus_scores if problem.weights is None else minus_scores * problem.weights
    total = torch.mv(Z, weighted)
    size, information = float(total.dot(total)), float(weighted.dot(minus_scores))
    lowest, highest = torch.mv(Z.T, total).aminmax()
    # An outlier would start far from its place.
    if not max(-float(lowest), float(highest)) < FAR_OUT * size**0.5:
        return cold
    # The share that the predictors explain leaves the error only the rest, which widens A.
    stretch = max(1 - size / information / problem.total_weight, LEAST_UNEXPLAINED) ** -0.5
    return Point(total.mul_(-stretch / information), Cutpoints(values * stretch, gaps * stretch))


def graded_edges(count: int, stride: int, device: torch.device) -> Tensor:
    """Cut ``range(count)`` into runs of up to ``stride``, which shorten to 1 towards both ends."""
    sizes = (2 ** torch.arange((stride - 1).bit_length(), device=device)).repeat_interleave(_TAIL)
    tail = pad(sizes.cumsum(0), (1, 0))
    tail = tail[tail <= count // 2]
    middle = torch.arange(int(tail[-1]), count - int(tail[-1]), stride, device=device)
    return torch.cat([tail, middle, count - tail]).unique()


def _sample(problem: Problem, stride: int) -> Problem:
    """One sorted row of each run, with the weight of all."""
    edges = graded_edges(len(problem), stride, problem.Z.device)
    rows, weights = (edges[:-1] + edges[1:]) // 2, edges.diff().double()
    first, last = problem.first[rows], problem.last[rows]
    held = first[first == last].unique()
    first = torch.searchsorted(held, first).clamp_(max=len(held) - 1)
    last = torch.searchsorted(held, last, right=True).sub_(1).clamp_(min=0)
    return replace(
        problem,
        Z=problem.Z.gather(1, rows.expand(len(problem.Z), -1)),
        first=first,
        last=last if problem.spans_cells else first,
        cells=len(held),
        weights=weights if problem.weights is None else weights * problem.weights[rows],
        offset=None if problem.offset is None else problem.offset[rows],
        U=None if problem.U is None else problem.U[:, rows],
    )


def _stretched(own: Cutpoints, before: Cutpoints, after: Cutpoints) -> Cutpoints:
    """``own`` under the piecewise linear map that takes ``before`` to ``after``."""
    slopes = after.gaps / before.gaps if len(before.gaps) else before.values.new_ones(1)
    middles = torch.add(own.values[:-1], own.gaps, alpha=0.5)
    passed = torch.searchsorted(middles, before.values[1:-1].contiguous())
    counts = pad(pad(passed, (1, 0)), (0, 1), value=len(middles)).diff()
    gaps = slopes.repeat_interleave(counts, output_size=len(middles)).mul_(own.gaps)
    piece = (torch.searchsorted(before.values, own.middle, right=True) - 1).clamp(
        0, len(slopes) - 1
    )
    return Cutpoints.from_gaps(
        after.values[piece] + slopes[piece] * (own.middle - before.values[piece]), gaps
    )


def _has_few_logit_levels(problem: Problem) -> bool:
    plain = problem.is_plain and problem.penalty is None and not problem.spans_cells
    return plain and type(problem.link) is Logit and problem.cells <= _MOST_LEVELS


def _approach_by_score(
    problem: Problem, point: Point, inverse: Callable[[Tensor], Tensor]
) -> Point:
    """Steps that need only the score. ``inverse`` multiplies by a guess at the covariance."""
    counts = torch.bincount(problem.first).tolist()
    before, last = point, torch.inf
    for _ in range(_MOST_STEPS):
        score = _score(problem, point, counts)
        step = inverse(score)
        decrement = float(score @ step)
        if not decrement < _PROGRESS * last:
            return point if decrement < last else before
        gamma, values = (torch.cat([point.gamma, point.cutpoints.values]) + step).split(
            [len(problem.Z), problem.cells - 1]
        )
        if not (values.diff() > 0).all():
            break
        before, point = point, Point(gamma, Cutpoints(values, values.diff()))
        # What is left should by now be far below the point at which the fit stops.
        if last < torch.inf and decrement**2 / last < 1e-3 * Thresholds.of(problem).decrement:
            break
        last = decrement
    return point


def _score(problem: Problem, point: Point, counts: list[int]) -> Tensor:
    """In gamma and then the cutpoints. Each level's rows share their two ends."""
    eta, edges = problem.eta(point.gamma), point.cutpoints.padded().tolist()
    weights = [None] * len(counts) if problem.weights is None else problem.weights.split(counts)
    sums = eta.new_empty(3, len(counts))
    for j, (own, weight) in enumerate(zip(eta.split(counts), weights, strict=True)):
        under, over = (edges[j] - own).sigmoid_(), own.sub_(edges[j + 1]).sigmoid_()
        if weight is not None:
            under, over = under.mul_(weight), over.mul_(weight)
        sums[0, j], sums[1, j] = under.sum(), over.sum()
        sums[2, j] = len(own) if weight is None else weight.sum()
        torch.sub(under, over, out=own)
    tension = sums[2] * pad(point.cutpoints.gaps.expm1().reciprocal(), (1, 1))
    return torch.cat([problem.Z @ eta, (sums[1] + tension)[:-1] - (sums[0] + tension)[1:]])
