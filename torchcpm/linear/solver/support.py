"""Find which cells get no mass at the maximum, as some do under interval censoring.

A primal-dual interior-point method follows a log barrier on those cells' gaps down to zero. The
barrier only adds to the tridiagonal part of the information, so a step costs what Newton's does.
"""

from collections.abc import Callable
from functools import partial

from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.information import Information
from torchcpm.linear.solver.newton import Objective, Report, line_search
from torchcpm.linear.solver.policy import Thresholds
from torchcpm.linear.solver.problem import Point, Problem

_BARRIERS = [10.0**-power for power in range(1, 11)]
_STEPS_PER_BARRIER = 40


def find_support(
    problem: Problem, point: Point, report: Report | None, evaluate: Callable[..., Information]
) -> tuple[Tensor, Point]:
    """Mark the cells (K,) with mass, and give a point on them that is near the maximum."""
    optional = problem.optional_cells
    assert optional is not None
    marked = optional.double()
    unit, count = problem.total_weight / len(problem), int(optional.sum())
    dual = marked * (_BARRIERS[0] * unit) / point.cutpoints.gaps

    def with_barrier(at: Point, weight: float, cautious: bool = False) -> Information:
        information, gaps = evaluate(at, cautious), at.cutpoints.gaps
        push = marked * weight / gaps
        information.objective += weight * float(marked @ gaps.log())
        information.border[-1] -= pad(push, (1, 1)).diff()
        information.coupling += dual / gaps
        return information

    history = []
    for barrier in _BARRIERS:
        weight = barrier * unit
        # Only the last stages, whose gaps are compared below, need to be solved closely.
        enough = weight * (0.1 if barrier <= _BARRIERS[-3] else max(1.0, 0.1 * count))
        for _ in range(_STEPS_PER_BARRIER):
            barred = partial(with_barrier, weight=weight)
            information = barred(point)
            if report is not None:
                report(information.objective)
            objective = Objective(problem, barred, Thresholds(decrement=0.0, information=0.0))
            advance = line_search(objective, point, information, floor=0.01, accuracy=1e-5)
            if advance is None:
                break
            gaps, point = point.cutpoints.gaps, advance.point
            target = marked * weight / point.cutpoints.gaps
            dual = (marked * weight - dual * (point.cutpoints.gaps - gaps)) / gaps
            dual = dual.clamp(target / 100, target * 100)
            if advance.step.decrement < enough:
                break
        history.append(point.cutpoints.gaps)
    # An empty cell's gap falls with the barrier (or its square root); any other has settled.
    inner = ~optional | (history[-1] > 0.3 * history[-3])
    cutpoints = point.cutpoints
    values = cutpoints.values[pad(inner, (1, 0), value=True)]
    kept, gaps = pad(inner, (1, 1), value=True), cutpoints.gaps[inner]
    segments = problem.on_cells(kept).segments
    return kept, Point(
        point.gamma, Cutpoints(values[segments.middles] + segments.heights(gaps), gaps)
    )
