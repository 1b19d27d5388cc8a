"""Newton's method, with a line search that keeps the cutpoints in order."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.cutpoint_system import EXACT, NotPositiveDefiniteError
from torchcpm.linear.solver.information import Evaluator, Information, Step
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.solver.separation import separating_direction

Report = Callable[[float], None]

MAX_ITERATIONS = 400
_SEPARATION_CHECK_EVERY = 15
ROUNDING = 1e-12
DRIFT = 0.02


class Solution(NamedTuple):
    """Where a solver stopped.

    Attributes:
        schur: The information about gamma; None unless this is a finite maximum.
        escape: A direction of gamma along which the likelihood rises for ever, if one was found.
        kept: Marks the cells with mass, to which ``point`` refers; None for all.
        nodes, settled: With random effects, the quadrature's nodes, and whether they sufficed.
        cross: With random effects, the covariance of gamma with the cutpoints.
    """

    point: Point
    loglik: float
    iterations: int
    schur: Tensor | None
    escape: Tensor | None = None
    kept: Tensor | None = None
    nodes: int = 0
    settled: bool = True
    cross: Tensor | None = None

    @property
    def converged(self) -> bool:
        return self.schur is not None


class Advance(NamedTuple):
    """A step, and where it led. ``information`` is None if the step was too small to check."""

    step: Step
    exact: bool
    point: Point
    information: Information | None


def tolerance(problem: Problem) -> float:
    """The decrement at which one last step reaches the maximum to rounding error."""
    return problem.total_weight / len(problem) * float(resting_decrement(_count(problem)))


def resting_decrement(rows: Tensor) -> Tensor:
    return (1e-18 * rows.square()).clamp(1e-15, 1e-8)


def least_information(rows: Tensor) -> Tensor:
    """Below this, for rows of weight 1, a flat likelihood proves nothing."""
    return (1e-6 * rows).clamp(min=1)


def _count(problem: Problem) -> Tensor:
    return torch.tensor(len(problem), dtype=torch.float64, device="cpu")


def newton(
    problem: Problem,
    start: Point,
    report: Report | None = None,
    improve: Callable[[Evaluator, Point], Point] | None = None,
) -> Solution:
    # Inference mode trims each operation's overhead, which is most of a small fit's time.
    with torch.inference_mode():
        evaluate = Evaluator(problem)
        start = start if improve is None else improve(evaluate, start)
        found = iterate(problem, start, report, evaluate, tolerance(problem))
    gamma, cutpoints = found.point
    point = Point(gamma.clone(), Cutpoints(*(part.clone() for part in cutpoints)))
    return found._replace(point=point)


def iterate(
    problem: Problem,
    point: Point,
    report: Report | None,
    evaluate: Callable[..., Information],
    enough: float,
    most: int | None = None,
) -> Solution:
    information, step, escape = evaluate(point), None, None
    for iteration in range(1, (most or MAX_ITERATIONS) + 1):
        if report is not None:
            report(information.objective)
        advance = climb(problem, evaluate, point, information, enough)
        if advance is None:
            break
        step = advance.step
        resting = advance.information is None
        if is_weak(problem, step.schur) if resting else iteration % _SEPARATION_CHECK_EVERY == 0:
            escape = _escape(problem, point, step)
            # At a maximum the steps shrink with the gain; on the way to infinity they do not.
            drifting = resting and not problem.is_plain and bool((step.gamma.abs() > DRIFT).any())
            escape = step.gamma if escape is None and drifting else escape
        if resting and advance.exact and escape is None:
            loglik = information.objective + step.decrement / 2
            loglik += float(problem.penalty_at(advance.point.gamma))
            return Solution(advance.point, loglik, iteration, step.schur)
        if advance.information is None or escape is not None:
            break
        point, information = advance.point, advance.information
    loglik = information.objective + float(problem.penalty_at(point.gamma))
    escape = _escape(problem, point, step) if escape is None else escape
    return Solution(point, loglik, iteration, None, escape)


def moved(problem: Problem, point: Point, step: Step, length: float, floor: float) -> Point:
    """Take a step, except that no gap shrinks below ``floor`` times its size.

    One reckless gap in a tail then cannot shorten the step for all the others.
    """
    old = point.cutpoints
    growth = step.cutpoints.diff().div_(old.gaps).mul_(length).add_(1)
    values = torch.add(old.values, step.cutpoints, alpha=length)
    if problem.edges is not None:
        growth.masked_fill_(problem.segments.free_gaps, 1)
    if len(growth) and growth.min() < floor:
        values += heights(problem, (floor - growth).clamp_(min=0).mul_(old.gaps))
        growth.clamp_(min=floor)
    return Point(point.gamma + length * step.gamma, Cutpoints(values, growth.mul_(old.gaps)))


def climb(
    problem: Problem,
    evaluate: Callable[..., Information],
    point: Point,
    information: Information,
    enough: float,
    floor: float = 0.2,
    accuracy: float = EXACT,
    move: Callable[[Problem, Point, Step, float, float], Point] = moved,
) -> Advance | None:
    """One step uphill, or None if there is none.

    Newton's own step is tried first. Where the likelihood is not concave, or is so flat that
    the step overshoots wildly, a cautious step is taken instead.
    """
    objective = information.objective
    for exact, attempts in ((True, 3), (False, 40)):
        try:
            model = information if exact else evaluate(point, cautious=True)
            step = model.step(0.0 if exact else 1e-12, accuracy)
        except NotPositiveDefiniteError:
            continue
        if step.decrement < enough:
            return Advance(step, exact, move(problem, point, step, 1.0, floor), None)
        for length in (0.4**power for power in range(attempts)):
            trial = move(problem, point, step, length, floor)
            found = evaluate(trial)
            gain = found.objective - objective + ROUNDING * abs(objective) + information.noise
            if 1e-4 * length * step.decrement <= gain < torch.inf:
                return Advance(step, exact, trial, found)
    return None


def heights(problem: Problem, gaps: Tensor) -> Tensor:
    """The cutpoints with these gaps, when the middle one of each segment is zero."""
    if problem.edges is None:
        return Cutpoints.from_gaps(gaps.new_zeros(()), gaps).values
    return problem.segments.heights(gaps)


def is_weak(problem: Problem, schur: Tensor) -> bool:
    """Whether some direction has so little information that a flat likelihood proves nothing."""
    least = problem.total_weight / len(problem) * float(least_information(_count(problem)))
    shifted = schur - least * schur.new_ones(len(schur)).diag()
    return bool(torch.linalg.cholesky_ex(shifted).info)


def _escape(problem: Problem, point: Point, step: Step | None) -> Tensor | None:
    if problem.penalty is not None or not len(point.gamma):
        return None
    candidates = [point.gamma]
    if step is not None:
        weakest = torch.linalg.eigh(step.schur).eigenvectors[:, 0]
        candidates = [step.gamma, weakest, -weakest, point.gamma]
    found = separating_direction(problem, torch.stack(candidates)[:, : len(problem.Z)])
    return None if found is None else pad(found, (0, len(point.gamma) - len(found)))
