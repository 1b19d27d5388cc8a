"""Newton's method, with a line search that keeps the cutpoints in order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver import policy
from torchcpm.linear.solver.cutpoint_system import EXACT, NotPositiveDefiniteError
from torchcpm.linear.solver.information import Eliminated, Evaluator, Information, Step
from torchcpm.linear.solver.policy import Thresholds
from torchcpm.linear.solver.problem import Point, Problem

Report = Callable[[float], None]

_SEPARATION_CHECK_EVERY = 15
_CAUTIOUS_ATTEMPTS = 40
# A last step this far below the threshold is under a billionth of a small fit's errors.
_NEGLIGIBLE = 1e-7
# A smaller fit builds its information again within a few milliseconds, and holds less meanwhile.
_MANY_ROWS = 20_000


class Solution(NamedTuple):
    """Where a solver stopped.

    Attributes:
        schur: The information about gamma; None unless this is a finite maximum.
        escape: A direction of gamma along which the likelihood rises for ever, if one was found.
        kept: Marks the cells with mass, to which ``point`` refers; None for all.
        nodes, settled: With random effects, the quadrature's nodes, and whether they sufficed.
        cross: With random effects, the covariance of gamma with the cutpoints.
        eliminated: The rest of the last step's information, if building it again would be slow.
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
    eliminated: Eliminated | None = None

    @property
    def converged(self) -> bool:
        return self.schur is not None


class Advance(NamedTuple):
    """A step, and where it led. ``information`` is None if the step was too small to check."""

    step: Step
    exact: bool
    point: Point
    information: Information | None


@dataclass
class Objective:
    """What Newton's method needs of a likelihood. The distributed solver has its own kind.

    ``curved`` is passed to :func:`policy.moved`.
    """

    problem: Problem
    evaluate: Callable[..., Information]
    thresholds: Thresholds
    curved: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "Objective":
        curved = problem.is_plain and policy.is_regular(problem.link, problem.offset)
        return cls(problem, Evaluator(problem), Thresholds.of(problem), curved)

    def moved(
        self, point: Point, step: Step, length: float = 1.0, floor: float = policy.GAP_FLOOR
    ) -> Point:
        gaps = step.cutpoints[1:] - step.cutpoints[:-1]
        if self.problem.edges is not None:
            gaps.masked_fill_(self.problem.segments.free_gaps, 0)
        change = Point(step.gamma, Cutpoints(step.cutpoints, gaps))
        return policy.moved(point, change, length, self.heights, floor, self.curved)

    def heights(self, gaps: Tensor) -> Tensor | None:
        return self.problem.heights(gaps) if self.curved or gaps.any() else None

    @property
    def proves_separation(self) -> bool:
        """Whether :meth:`separating_direction` finds every way in which the fit can escape."""
        return self.problem.is_plain

    def separating_direction(self, point: Point, step: Step | None) -> Tensor | None:
        problem = self.problem
        if problem.penalty is not None or not len(point.gamma):
            return None
        tried = [point.gamma]
        if step is not None:
            weakest = torch.linalg.eigh(step.schur).eigenvectors[:, 0]
            tried = [step.gamma, weakest, -weakest, point.gamma]
        directions = torch.stack(tried)[:, : len(problem.Z)]
        found = directions[policy.separates(problem, directions)]
        return pad(found[0], (0, len(point.gamma) - len(problem.Z))) if len(found) else None


def newton(
    problem: Problem,
    start: Point,
    report: Report | None = None,
    improve: Callable[[Objective, Point], Point] | None = None,
) -> Solution:
    # Inference mode trims each operation's overhead, which is most of a small fit's time.
    with torch.inference_mode():
        objective = Objective.of(problem)
        start = start if improve is None else improve(objective, start)
        found = iterate(objective, start, report)
    gamma, (values, gaps) = found.point
    return found._replace(point=Point(gamma.clone(), Cutpoints(values.clone(), gaps.clone())))


def iterate(
    objective: Objective, point: Point, report: Report | None, most: int = policy.MAX_ITERATIONS
) -> Solution:
    """The one outer loop of Newton's method for a single fit, on one process or several."""
    information = objective.evaluate(point)
    step = escape = None
    for iteration in range(1, most + 1):
        if report is not None:
            report(information.objective)
        objective.curved &= iteration <= policy.CURVED_STEPS
        advance = line_search(objective, point, information)
        if advance is None:
            break
        step = advance.step
        resting = advance.information is None
        if resting and objective.thresholds.is_weak(step.schur):
            escape = objective.separating_direction(point, step)
            if escape is None and not objective.proves_separation:
                escape = step.gamma if policy.is_drifting(step.gamma) else None
        elif not resting and iteration % _SEPARATION_CHECK_EVERY == 0:
            escape = objective.separating_direction(point, step)
        if resting and advance.exact and escape is None:
            loglik = information.objective + step.decrement / 2
            loglik += float(objective.problem.penalty_at(advance.point.gamma))
            kept = step.eliminated if len(objective.problem) >= _MANY_ROWS else None
            return Solution(advance.point, loglik, iteration, step.schur, eliminated=kept)
        if advance.information is None or escape is not None:
            break
        point, information = advance.point, advance.information
    loglik = information.objective + float(objective.problem.penalty_at(point.gamma))
    escape = objective.separating_direction(point, step) if escape is None else escape
    return Solution(point, loglik, iteration, None, escape)


def line_search(
    objective: Objective,
    point: Point,
    information: Information,
    floor: float = policy.GAP_FLOOR,
    accuracy: float = EXACT,
) -> Advance | None:
    """One step uphill, or None if there is none.

    Newton's own step is tried first. Where the likelihood is not concave, or is so flat that
    the step overshoots wildly, a cautious step is taken instead.
    """
    before = information.objective - information.noise
    for exact, attempts in ((True, policy.EXACT_ATTEMPTS), (False, _CAUTIOUS_ATTEMPTS)):
        try:
            model = information if exact else objective.evaluate(point, cautious=True)
            step = model.step(0.0 if exact else 1e-12, accuracy)
        except NotPositiveDefiniteError:
            continue
        if step.decrement < objective.thresholds.decrement:
            idle = step.decrement < _NEGLIGIBLE * objective.thresholds.decrement
            last = point if idle else objective.moved(point, step, 1.0, floor)
            return Advance(step, exact, last, None)
        for length in (policy.BACKTRACK**power for power in range(attempts)):
            trial = objective.moved(point, step, length, floor)
            found = objective.evaluate(trial)
            if policy.is_sufficient(before, found.objective, length, step.decrement):
                return Advance(step, exact, trial, found)
    return None
