"""Maximise a problem's likelihood: choose a start, settle the support, run a solver."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.information import Evaluator
from torchcpm.linear.solver.lbfgs import lbfgs
from torchcpm.linear.solver.mixed.marginal_likelihood import solve_mixed
from torchcpm.linear.solver.mixed.posterior import Posterior
from torchcpm.linear.solver.newton import Report, Solution, newton
from torchcpm.linear.solver.problem import Problem
from torchcpm.linear.solver.start import starting_point, warm_start
from torchcpm.linear.solver.support import find_support

SOLVERS = {"newton": newton, "lbfgs": lbfgs}


def solve(problem: Problem, solver: str = "newton", report: Report | None = None) -> Solution:
    if problem.random is not None:
        return solve_mixed(problem, solve(problem.without_random()), report)
    start, kept = starting_point(problem), None
    if problem.optional_cells is not None:
        # Log gaps cannot reach zero, so L-BFGS too needs the empty cells removed first.
        kept, start = find_support(problem, start, report, Evaluator(problem))
        problem = problem.on_cells(kept)
        if solver == "lbfgs":
            start = starting_point(problem)
    elif solver == "newton":
        return newton(problem, start, report, warm_start)
    return SOLVERS[solver](problem, start, report)._replace(kept=kept)


@dataclass(frozen=True)
class Maximum:
    """A solved problem. ``full_problem`` has every cell, and ``problem`` those that have mass."""

    full_problem: Problem
    solution: Solution

    @cached_property
    def problem(self) -> Problem:
        return self.full_problem.on_cells(self.solution.kept)

    @property
    def gamma(self) -> Tensor:
        return self.solution.point.gamma

    @property
    def cutpoints(self) -> Cutpoints:
        """For the whitened predictors and the centred offset."""
        return self.solution.point.cutpoints

    @cached_property
    def inverse_schur(self) -> Tensor:
        """The inverse information about gamma; NaN if there is no finite maximum."""
        if self.solution.schur is None:
            return self.gamma.new_full((len(self.gamma),) * 2, torch.nan)
        root = torch.linalg.cholesky_ex(self.solution.schur).L
        eye = torch.eye(root.shape[0], dtype=root.dtype, device=root.device)
        half = torch.linalg.solve_triangular(root, eye, upper=False)
        return half.T @ half

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.problem, self.solution.point)
