"""Start a large fit from that of a sample of its rows, which leaves two exact passes of five."""

import contextlib
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import uses_shortcuts
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver import few_levels
from torchcpm.linear.solver.cutpoint_system import NotPositiveDefiniteError
from torchcpm.linear.solver.information import Evaluator
from torchcpm.linear.solver.newton import Objective, iterate
from torchcpm.linear.solver.policy import Thresholds
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.solver.start import starting_point

_FEWEST_ROWS = 40_000
_STRIDE, _ROWS_A_COLUMN = 32, 200
# The outermost rows are all kept, and each further stretch of this many stands for twice as many.
_TAIL = 128
_MOST_ITERATIONS, _MOST_ROUGH_STEPS, _FAR = 10, 4, 20.0
# From this decrement a row, one exact step reaches the maximum. Few levels make nearer cheap.
_NEAR, _NEARER = 1e-7, 3e-9


def warm_start(objective: Objective, cold: Point) -> Point:
    """The sample's coefficients, and the marginal cutpoints stretched as the sample's were."""
    problem = objective.problem
    stride = min(_STRIDE, len(problem) // (_ROWS_A_COLUMN * (1 + len(cold.gamma))))
    plain = replace(problem, U=None).is_plain and problem.bridge_rows is None
    # On another device, each of the sample's small steps would wait for the host.
    large = len(problem) >= _FEWEST_ROWS and uses_shortcuts(problem.Z.device)
    if not large or stride < 4 or not plain or not len(cold.gamma):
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
    if few_levels.applies_to(problem) and sample.cells == problem.cells:
        with contextlib.suppress(NotPositiveDefiniteError):
            return few_levels.approach(problem, point, Evaluator(sample)(found.point).inverse(0.0))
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
