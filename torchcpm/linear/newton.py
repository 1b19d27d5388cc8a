"""Newton's method, with a line search that keeps the cutpoints in order."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.cutpoint_system import NotPositiveDefiniteError
from torchcpm.linear.information import Evaluator, Information, Step
from torchcpm.linear.problem import Point, Problem
from torchcpm.linear.separation import separating_direction

Report = Callable[[float], None]

MAX_ITERATIONS = 200
_SEPARATION_CHECK_EVERY = 15


class Solution(NamedTuple):
    """Where a solver stopped.

    Attributes:
        schur: The information about gamma; None unless this is a finite maximum.
        escape: A direction of gamma along which the likelihood rises for ever, if one was found.
        kept: Marks the cells with mass, to which ``point`` refers; None for all.
    """

    point: Point
    loglik: float
    iterations: int
    schur: Tensor | None
    escape: Tensor | None = None
    kept: Tensor | None = None

    @property
    def converged(self) -> bool:
        return self.schur is not None


def tolerance(problem: Problem) -> float:
    """The decrement at which one last step reaches the maximum to rounding error."""
    return problem.total_weight / len(problem) * min(1e-8, max(1e-15, 1e-18 * len(problem) ** 2))


def newton(problem: Problem, start: Point, report: Report | None = None) -> Solution:
    # Inference mode trims each operation's overhead, which is most of a small fit's time.
    with torch.inference_mode():
        found = _iterate(problem, start, report)
    gamma, cutpoints = found.point
    point = Point(gamma.clone(), Cutpoints(*(part.clone() for part in cutpoints)))
    return found._replace(point=point)


def _iterate(problem: Problem, point: Point, report: Report | None) -> Solution:
    evaluate, enough = Evaluator(problem), tolerance(problem)
    information, step = evaluate(point), None
    iteration = 0
    while iteration < MAX_ITERATIONS:
        iteration += 1
        try:
            step, exact = uphill_step(information, partial(evaluate, point, convex=True))
        except NotPositiveDefiniteError:
            break
        if report is not None:
            report(information.objective)
        if step.decrement < enough:
            escape = _escape(problem, point, step) if is_weak(problem, step) else None
            if not exact or escape is not None:
                return _unfinished(problem, point, information, iteration, step, escape)
            point = moved(point, step, 1.0)
            loglik = information.objective + step.decrement / 2 + problem.penalty_at(point.gamma)
            return Solution(point, float(loglik), iteration, step.schur)
        if iteration % _SEPARATION_CHECK_EVERY == 0:
            escape = _escape(problem, point, step)
            if escape is not None:
                return _unfinished(problem, point, information, iteration, step, escape)
        found = line_search(evaluate, point, information.objective, step)
        if found is None:
            break
        point, information = found
    return _unfinished(problem, point, information, iteration, step, None)


def uphill_step(information: Information, convex: Callable[[], Information]) -> tuple[Step, bool]:
    """Newton's step where the likelihood is concave (True), else a safe substitute (False)."""
    try:
        return information.step(), True
    except NotPositiveDefiniteError:
        return convex().step(damping=1e-12), False


def moved(point: Point, step: Step, length: float, floor: float = 0.2) -> Point:
    """Take a step, except that no gap shrinks below ``floor`` times its size.

    One reckless gap in a tail then cannot shorten the step for all the others.
    """
    old = point.cutpoints
    growth = step.cutpoints.diff().div_(old.gaps).mul_(length).add_(1)
    values = torch.add(old.values, step.cutpoints, alpha=length)
    if len(growth) and growth.min() < floor:
        shortfall = (floor - growth).clamp_(min=0).mul_(old.gaps)
        values += Cutpoints.from_gaps(values.new_zeros(()), shortfall).values
        growth.clamp_(min=floor)
    return Point(point.gamma + length * step.gamma, Cutpoints(values, growth.mul_(old.gaps)))


def line_search(
    evaluate: Callable[[Point], Information],
    point: Point,
    objective: float,
    step: Step,
    floor: float = 0.2,
) -> tuple[Point, Information] | None:
    rounding = 1e-12 * abs(objective)
    length = 1.0
    for _ in range(40):
        trial = moved(point, step, length, floor)
        information = evaluate(trial)
        if information.objective >= objective + 1e-4 * length * step.decrement - rounding:
            return trial, information
        length *= 0.4
    return None


def is_weak(problem: Problem, step: Step) -> bool:
    """Whether some direction has so little information that a flat likelihood proves nothing."""
    least = problem.total_weight / len(problem) * max(1.0, 1e-6 * len(problem))
    shifted = step.schur - least * torch.ones_like(step.gamma).diag()
    return bool(torch.linalg.cholesky_ex(shifted).info)


def _escape(problem: Problem, point: Point, step: Step | None) -> Tensor | None:
    if problem.penalty is not None or not len(point.gamma):
        return None
    candidates = [point.gamma]
    if step is not None:
        weakest = torch.linalg.eigh(step.schur).eigenvectors[:, 0]
        candidates = [step.gamma, weakest, -weakest, point.gamma]
    return separating_direction(problem, torch.stack(candidates))


def _unfinished(
    problem: Problem,
    point: Point,
    information: Information,
    iterations: int,
    step: Step | None,
    escape: Tensor | None,
) -> Solution:
    escape = _escape(problem, point, step) if escape is None else escape
    loglik = information.objective + problem.penalty_at(point.gamma)
    return Solution(point, float(loglik), iterations, None, escape)
