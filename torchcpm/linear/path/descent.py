"""Follow the penalised maximum down through the lambdas.

Each lambda starts from the last one's answer, and is solved on a working set. One product with X
then checks all the other columns.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.path.cells import Cells
from torchcpm.linear.path.columns import COLLINEAR, StandardColumns
from torchcpm.linear.path.proximal import ProximalNewton
from torchcpm.linear.path.working_set import WorkingSet
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.newton import Solution
from torchcpm.linear.solver.problem import Problem

# Of the optimality conditions, for the mean log-likelihood and standardised columns.
_TOLERANCE, _LEAST_TOLERANCE = 1e-6, 1e-9
# Below this lambda the tolerance shrinks with it.
_SMALL_LAMBDA = 0.01
# A longer fall than this is taken in stages, which keep the working set small.
_LONGEST_FALL = 0.75
_FEWEST_CANDIDATES = 32
# The working set is thinned once less than this share of it is needed.
_THIN = 0.7
# A pure ridge never makes beta zero, so its path starts where this l1_ratio's would.
_NEARLY_RIDGE = 1e-3


class Estimate(NamedTuple):
    """The maximum at one lambda: for X and the offset as they were given, and on every cell."""

    beta: Tensor
    cutpoints: Cutpoints
    mean_loglik: float


def unpenalised_fit(problem: Problem, Z: Tensor) -> tuple[Solution, Tensor]:
    """The ordinary fit to centred columns (k, n) that may be collinear, and their coefficients."""
    values, vectors = torch.linalg.eigh((Z * problem.row_weights) @ Z.T / problem.total_weight)
    real = values > COLLINEAR
    whiten = (vectors[:, real] * values[real].rsqrt()).T
    solution = solve(replace(problem, Z=whiten @ Z))
    return solution, solution.point.gamma @ whiten


class Descent:
    """For a problem without predictors whose weights average 1, and its rows' ``columns``.

    Attributes:
        has_start: Whether the unpenalised columns alone have a finite maximum.
        greatest: The least lambda at which every other coefficient is zero.
    """

    def __init__(
        self, problem: Problem, columns: StandardColumns, tolerance: float = _TOLERANCE
    ) -> None:
        self._columns = columns
        self._rows = len(problem)
        self._tolerance = tolerance
        offset = problem.Z.new_zeros(len(problem)) if problem.offset is None else problem.offset
        self._offset_centre = offset.mean()
        offset = offset - self._offset_centre
        if problem.offset is not None:
            problem = replace(problem, offset=offset)
        self._members = members = WorkingSet(columns, len(problem))
        members.change(None, columns.unpenalised.nonzero()[:, 0])
        start, members.gamma = unpenalised_fit(problem, members.Z)
        self.has_start = start.converged or not len(members)
        eta = members.gamma @ members.Z + offset
        cells = Cells(problem, start.kept)
        self._newton = ProximalNewton(members, cells, eta, start.point.cutpoints)
        if self.has_start:
            self._newton.maximise(0.0, self._rows * _LEAST_TOLERANCE)
        self._pulls = self._all_pulls()
        entering = (self._pulls / columns.thresholds)[members.outside]
        steepest = float(entering.max()) / self._rows if len(entering) else 0.0
        self.greatest = steepest / (columns.l1_ratio or _NEARLY_RIDGE)
        if steepest < _LEAST_TOLERANCE:
            self.greatest = 0.0
        self._last = self.greatest

    def to(self, strength: float) -> Estimate:
        """The maximum at a lambda no greater than the last. It may raise ``NoProgressError``."""
        while max(strength, 1e-4 * self.greatest) < _LONGEST_FALL * self._last:
            self._solve(_LONGEST_FALL * self._last)
        self._solve(strength)
        return self.estimate()

    def count_selected(self) -> int:
        """How many groups are not zero."""
        leader, selected = self._members.penalty.leader, self._members.gamma != 0
        return int(selected.sum()) if leader is None else len(leader[selected].unique())

    def estimate(self) -> Estimate:
        beta, profile = self._columns.to_beta(self._members.all_gamma()), self._newton.profile
        values, gaps = self._newton.cells.on_all(profile.cutpoints)
        origin = self._columns.centre @ beta + self._offset_centre
        return Estimate(beta, Cutpoints(values + origin, gaps), profile.loglik / self._rows)

    def _solve(self, strength: float) -> None:
        share = min(1, strength / _SMALL_LAMBDA)
        tolerance = self._rows * max(_LEAST_TOLERANCE, self._tolerance * share)
        # The strong rule: a pull seldom changes faster than lambda does.
        self._admit(max(0, min(strength, 2 * strength - self._last)), tolerance)
        self._last = min(strength, self._last)
        while True:
            self._newton.maximise(self._rows * strength, tolerance)
            if not self._members.outside.any():
                return
            self._pulls = self._all_pulls()
            if not self._admit(strength, tolerance, thin=False):
                return

    def _all_pulls(self) -> Tensor:
        """The length (p,) of the score of each column's group."""
        return self._columns.penalty.norms(self._columns.products(self._newton.profile.score))

    def _admit(self, strength: float, tolerance: float, thin: bool = True) -> bool:
        """Add the columns whose pull would beat this lambda's penalty, and say if there are any."""
        members = self._members
        excess = self._pulls.sub(self._columns.penalty.lasso, alpha=self._rows * strength)
        new = ((excess > tolerance) & members.outside).nonzero()[:, 0]
        if not len(new):
            return False
        if len(new) > (most := max(_FEWEST_CANDIDATES, len(members))):
            new = new[excess[new] >= excess[new].topk(most).values[-1]]
        kept = None
        if thin:
            needed = (members.penalty.norms(members.gamma) > 0) | (excess[members.positions] >= 0)
            kept = needed.nonzero()[:, 0] if needed.sum() < _THIN * len(members) else None
        self._newton.change_members(kept, new)
        return True
