"""Fit by autograd and L-BFGS: a plain model by training a CPMHead, any other through its rows.

torch.optim.LBFGS is not used: it cannot back away from a non-finite trial point, reports no
failure, and syncs the device once for each vector in its history.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from torchcpm.heads import CPMHead
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.cutpoint_system import NotPositiveDefiniteError
from torchcpm.linear.solver.derivatives import row_log_likelihoods
from torchcpm.linear.solver.information import Evaluator
from torchcpm.linear.solver.newton import Report, Solution, newton
from torchcpm.linear.solver.policy import Thresholds
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.solver.start import starting_point
from torchcpm.outcomes import Censored, Outcome
from torchcpm.outcomes.levels import Levels

MAX_EVALUATIONS = 3000
_HISTORY = 20
_STAGE = 40
# A Newton decrement below this puts every estimate within 0.001 standard errors of the maximum.
_ACCEPTED_DECREMENT = 1e-6


@torch.inference_mode(False)
@torch.enable_grad()
def lbfgs(problem: Problem, start: Point, report: Report | None = None) -> Solution:
    """``iterations`` counts evaluations of the loss and its gradient."""
    if not problem.is_plain:
        return _in_stages(problem, start, report)
    device, p = problem.Z.device, len(problem.Z)
    cells = torch.arange(problem.cells, device=device)
    levels = Levels(cells, False, False, (None, None), 0.0)
    head = CPMHead(levels, start.cutpoints, problem.link, further_settings={"gaps": "exp"}).double()
    y: Outcome = problem.first
    if problem.spans_cells:
        y = Censored.unchecked(problem.first.double() - 1, problem.last.double())
    unit = problem.total_weight / len(problem)
    weights = None if problem.weights is None else problem.weights / unit
    eta = problem.eta(start.gamma).requires_grad_()
    scale = _scales(problem, start, len(head.curve))
    parameters = [head.shift, head.curve, head.log_gaps]

    def place(x: Tensor) -> Tensor:
        change, *parts = (x * scale).split([p, *(len(each) for each in parameters)])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.data.copy_(part)
        return start.gamma + change

    def loss_and_gradient(x: Tensor) -> tuple[Tensor, Tensor]:
        gamma = place(x)
        eta.data.copy_(problem.eta(gamma))
        loss = head.nll(eta, y, weights, reduction="sum")
        by_eta, *by_head = torch.autograd.grad(loss, [eta, *parameters])
        by_gamma = problem.Z @ by_eta
        if problem.penalty is not None:
            by_gamma += problem.penalty @ gamma / unit
        loss = loss.detach() + problem.penalty_at(gamma) / unit
        if report is not None:
            report(-float(loss) * unit)
        return loss, torch.cat([by_gamma, *by_head]) * scale

    x, evaluations = _minimise(
        loss_and_gradient, torch.zeros_like(scale), Thresholds.of(problem).decrement / unit
    )
    with torch.no_grad():
        return _verified(problem, Point(place(x), head._cutpoints()), evaluations)


def _in_stages(problem: Problem, point: Point, report: Report | None) -> Solution:
    """Each stage measures its moves by the cautious information at its start."""
    evaluations, size = 0, len(point.gamma)
    while evaluations < MAX_EVALUATIONS:
        information = Evaluator(problem)(point, cautious=True)
        try:
            inverse = information.inverse(damping=1e-9)
        except NotPositiveDefiniteError:
            break

        def place(x: Tensor, start: Point = point) -> Point:
            (values, gaps), move = start.cutpoints, x[size:]
            growth = (move.diff() / gaps).masked_fill(problem.segments.free_gaps, 0)
            # Gaps grow exponentially, and so stay positive.
            beyond = problem.heights(gaps * (growth.expm1() - growth))
            return Point(
                start.gamma + x[:size], Cutpoints(values + move + beyond, gaps * growth.exp())
            )

        def loss_and_gradient(
            x: Tensor, place: Callable[[Tensor], Point] = place
        ) -> tuple[Tensor, Tensor]:
            at = place(x := x.detach().requires_grad_())
            rows = row_log_likelihoods(problem, at)
            loss = (
                problem.penalty_at(at.gamma)
                - (rows if problem.weights is None else rows * problem.weights).sum()
            )
            if report is not None:
                report(-float(loss.detach()))
            return loss.detach(), torch.autograd.grad(loss, x)[0]

        origin = point.gamma.new_zeros(size + problem.cells - 1)
        x, used = _minimise(
            loss_and_gradient, origin, Thresholds.of(problem).decrement, inverse, _STAGE
        )
        point, evaluations = place(x), evaluations + used
        if used < _STAGE:
            break
    return _verified(problem, point, evaluations)


def _scales(problem: Problem, start: Point, curve_points: int) -> Tensor:
    """About one over the root of each parameter's curvature."""
    information = Evaluator(problem)(start, cautious=True)
    unit = problem.total_weight / len(problem)
    gaps = start.cutpoints.gaps
    own = information.coupling * gaps.square() / unit
    rows = gaps.new_full((1,), float(len(problem)))
    return torch.cat(
        [
            information.gram.diagonal() / unit,
            information.excess.sum()[None] / unit,
            (rows / curve_points).expand(curve_points) * 4,
            own.clamp(min=1),
        ]
    ).rsqrt()


def _minimise(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    x: Tensor,
    enough: float,
    inverse: Callable[[Tensor], Tensor] | None = None,
    most: int = MAX_EVALUATIONS,
) -> tuple[Tensor, int]:
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_HISTORY)
    loss, gradient = function(x)
    evaluations = 1
    while evaluations < most:
        direction = _direction(gradient, history, inverse)
        slope = float(gradient @ direction)
        if not -slope > enough:
            break
        length = 1.0 if history else min(1.0, (len(x) + 0.01 * abs(float(loss))) / -slope)
        for _ in range(30):
            trial_loss, trial_gradient = function(x + length * direction)
            evaluations += 1
            trial_slope = trial_gradient @ direction
            # Near the minimum the loss is all rounding, and only the slope shows progress.
            level = (trial_loss <= loss + 1e-10 * loss.abs()) & (trial_slope < -0.8 * slope)
            fell = trial_loss < loss + 1e-4 * length * slope
            if (fell | level) & trial_slope.isfinite():
                break
            length *= 0.3
        else:
            break
        move, change = length * direction, trial_gradient - gradient
        curvature = move @ change
        if curvature > 0:
            history.append((move, change, curvature))
        x, loss, gradient = x + move, trial_loss, trial_gradient
    return x, evaluations


def _direction(
    gradient: Tensor,
    history: deque[tuple[Tensor, Tensor, Tensor]],
    inverse: Callable[[Tensor], Tensor] | None,
) -> Tensor:
    direction, shares = -gradient, []
    for move, change, curvature in reversed(history):
        shares.append(move @ direction / curvature)
        direction.addcmul_(change, shares[-1], value=-1)
    if inverse is not None:
        direction = inverse(direction)
    elif history:
        _, change, curvature = history[-1]
        direction.mul_(curvature / (change @ change))
    for (move, change, curvature), share in zip(history, reversed(shares), strict=True):
        direction.addcmul_(move, share - change @ direction / curvature)
    return direction


def _verified(problem: Problem, point: Point, evaluations: int) -> Solution:
    """Judge the result by the exact information, which the standard errors need anyway."""
    information = Evaluator(problem)(point)
    loglik = information.objective + float(problem.penalty_at(point.gamma))
    try:
        step = information.step()
        near = step.decrement < _ACCEPTED_DECREMENT * problem.total_weight / len(problem)
        # Where the information is weak, only Newton's own limit can rule out separation.
        if near and (
            not Thresholds.of(problem).is_weak(step.schur) or newton(problem, point).converged
        ):
            return Solution(point, loglik, evaluations, step.schur)
    except NotPositiveDefiniteError:
        pass
    escape = newton(problem, starting_point(problem)).escape
    return Solution(point, loglik, evaluations, None, escape)
