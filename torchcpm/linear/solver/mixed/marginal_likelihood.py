"""Fit with random effects, raising the quadrature's nodes until the answer stops moving."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.linear.solver.cutpoint_system import NotPositiveDefiniteError
from torchcpm.linear.solver.mixed.integration import Laplace, Quadrature
from torchcpm.linear.solver.newton import Objective, Report, Solution, iterate
from torchcpm.linear.solver.policy import Thresholds
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.solver.start import starting_point
from torchcpm.linear.solver.support import find_support

_LADDER = (7, 11, 17, 27, 41, 65, 101, 151)
_SHORT_LADDER = (5, 7, 9, 13, 19, 27, 41)
# Nodes in a group's grid, and those times the rows.
MOST_NODES, MOST_NODE_ROWS = 5000, 6e7
_FEWEST_FIXED_NODES = 5
_MOST_ITERATIONS = 50
_START, _ZERO = 0.7, 1e-4


def evaluator(problem: Problem, nodes: int, mode: Tensor | None = None) -> Laplace | Quadrature:
    return (Quadrature if nodes >= _FEWEST_FIXED_NODES else Laplace)(problem, nodes, mode)


@torch.inference_mode(False)
@torch.no_grad()
def solve_mixed(problem: Problem, plain: Solution, report: Report | None) -> Solution:
    """``plain`` is the solution without the random effects."""
    assert problem.random is not None
    ladder = _ladder(problem)
    diagonal = torch.cat([each.entries[0] == each.entries[1] for each in problem.random.factors])
    if not plain.converged:
        gamma = pad(plain.point.gamma, (0, len(diagonal)))
        return plain._replace(point=plain.point._replace(gamma=gamma), nodes=ladder[0])
    point, kept = plain.point, None
    if problem.optional_cells is not None:
        point = starting_point(problem.without_random())
    point = Point(torch.cat([point.gamma, _START * diagonal.double()]), point.cutpoints)
    unit = problem.total_weight / len(problem)
    solution: Solution | None = None
    thresholds = Thresholds.of(problem)._replace(decrement=1e-7 * unit)
    mode = None
    iterations = 0
    settled = bool(problem.random.nodes) or ladder == [1]
    if problem.optional_cells is not None:
        kept, point = find_support(problem, point, report, evaluator(problem, ladder[0]))
        problem = problem.on_cells(kept)
    for nodes in ladder:
        evaluate, previous = evaluator(problem, nodes, mode), solution
        objective = Objective(problem, evaluate, thresholds)
        solution = iterate(objective, point, report, _MOST_ITERATIONS)
        point, mode = solution.point, evaluate.mode
        iterations += solution.iterations
        if previous is not None and solution.schur is not None and previous.converged:
            moved = point.gamma - previous.point.gamma
            close = abs(solution.loglik - previous.loglik) < 3e-3 + 1e-6 * problem.total_weight
            if settled := close and bool(moved @ solution.schur @ moved < 1e-3 * unit):
                break
        if previous is not None and not (solution.converged or previous.converged):
            break
    assert solution is not None
    theta = point.gamma[-len(diagonal) :]
    gamma = torch.cat([point.gamma[: -len(theta)], theta.masked_fill(theta.abs() < _ZERO, 0)])
    point = point._replace(gamma=gamma)
    solution = solution._replace(
        point=point, iterations=iterations, kept=kept, nodes=nodes, settled=settled
    )
    return _with_covariance(solution, evaluate) if solution.converged else solution


def _ladder(problem: Problem) -> list[int]:
    assert problem.random is not None
    lead, *others = problem.random.factors
    nodes = problem.random.nodes
    if nodes or others:
        return [nodes or 1]
    d, most = len(lead.columns), min(MOST_NODES, MOST_NODE_ROWS / len(problem))
    return [each for each in (_LADDER if d == 1 else _SHORT_LADDER) if each**d <= most] or [1]


def _with_covariance(solution: Solution, evaluate: Laplace | Quadrature) -> Solution:
    gamma, cutpoints = solution.point
    units = pad(gamma.new_ones(len(gamma)).diag(), (0, len(cutpoints.values)))
    information = evaluate(solution.point)
    try:
        own, cross = information.solve(units, 1e-6).split([len(gamma), len(cutpoints.values)], 1)
    except NotPositiveDefiniteError:
        return solution._replace(schur=None)
    root, failed = torch.linalg.cholesky_ex((own + own.T) / 2)
    loglik = information.objective + float(evaluate.problem.penalty_at(gamma))
    schur = None if failed else torch.cholesky_inverse(root)
    return solution._replace(schur=schur, cross=cross.clone(), loglik=loglik)
