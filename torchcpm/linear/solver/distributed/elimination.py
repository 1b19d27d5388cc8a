"""Newton's step across processes, which exchange a few cutpoints each and a p x p matrix."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import inner_products
from torchcpm.linear.solver.cutpoint_system import EXACT, NotPositiveDefiniteError
from torchcpm.linear.solver.distributed.collectives import LocalCutpoints
from torchcpm.linear.solver.distributed.sorting import LocalProblem
from torchcpm.linear.solver.information import Evaluator, Information, Step
from torchcpm.linear.solver.newton import Objective
from torchcpm.linear.solver.policy import Thresholds
from torchcpm.linear.solver.problem import Point
from torchcpm.linear.solver.tridiagonal import CyclicReduction


class Condensed:
    """The system on the cutpoints ``kept``, which increase from the first to the last.

    It overwrites ``border`` (q, size).

    Attributes:
        excess, coupling, border: As in ``Information``, for the kept cutpoints.
        products: (q, q), what the others contribute to border inv(T) border'.
        definite: Whether the others' own system is positive definite.
    """

    def __init__(self, excess: Tensor, coupling: Tensor, border: Tensor, kept: Tensor) -> None:
        is_kept = torch.zeros_like(excess, dtype=torch.bool).index_fill_(0, kept, True)
        inner = excess.masked_fill(is_kept, 0)
        # What ties each other cutpoint directly to the kept one before it, and to that after it.
        ties = torch.stack(
            [pad(coupling * is_kept[:-1], (1, 0)), pad(coupling * is_kept[1:], (0, 1))]
        )
        ties.masked_fill_(is_kept, 0)
        self._band = CyclicReduction(
            inner + ties.sum(0) + is_kept, coupling * ~(is_kept[:-1] | is_kept[1:])
        )
        self.definite = self._band.is_positive_definite()
        self._kept, self._run = kept, is_kept.cumsum(0) - 1
        self._shares = self._band.solve(ties)
        self.border = border[:, kept]
        for own, row in zip(self.border, border.index_fill_(1, kept, 0), strict=True):
            own += self._to_kept(row)
        self.excess = excess[kept] + self._to_kept(inner)
        self.coupling = coupling[kept[:-1]] * self._shares[1].masked_fill(is_kept, 1)[kept[:-1] + 1]
        self._half = self._band.forward_(border)
        self.products = inner_products(self._half, self._half)

    def expanded(self, weights: Tensor, at_kept: Tensor) -> Tensor:
        """The solution for ``weights`` (q,) times the border, from its values at those kept."""
        before, after = self._shares
        whole = self._band.backward_(weights @ self._half).addcmul_(before, at_kept[self._run])
        return whole.addcmul_(after, pad(at_kept[1:], (0, 1))[self._run]).index_copy_(
            0, self._kept, at_kept
        )

    def _to_kept(self, values: Tensor) -> Tensor:
        before, after = (
            values.new_zeros(len(self._kept)).index_add_(0, self._run, values * each)
            for each in self._shares
        )
        return before + pad(after[:-1], (1, 0))


@dataclass
class DistributedInformation:
    """One process's part of the information, with the objective of all."""

    own: Information
    local: LocalCutpoints
    objective: float
    noise: float = 0.0

    def condensed(self, chosen: Tensor) -> tuple[Information, Condensed, float]:
        """All the information about some cutpoints, which must include the boundaries.

        Also this process's elimination, and what the other cutpoints add to the decrement.
        """
        own, (part, places) = self.own, self.local.own_part(chosen)
        condensed = Condensed(own.excess, own.coupling, own.border, places)
        table = torch.cat(
            [condensed.border, condensed.excess[None], pad(condensed.coupling, (0, 1))[None]]
        )
        gram, score = (
            own.gram - condensed.products[:-1, :-1],
            own.score + condensed.products[:-1, -1],
        )
        parts = [
            pad(table, (part.start, len(chosen) - part.stop)),
            gram,
            score,
            condensed.products[-1, -1],
            (~condensed.definite).double(),
        ]
        totals = self.local.processes.total(torch.cat([each.flatten() for each in parts]))
        table, gram, score, decrement, failed = (
            total.view_as(each)
            for total, each in zip(
                totals.split([each.numel() for each in parts]), parts, strict=True
            )
        )
        if failed:
            raise NotPositiveDefiniteError
        whole = Information(
            self.objective,
            score,
            gram,
            table[:-2],
            table[-2],
            table[-1, :-1],
            None,
            torch.empty_like(table[:2]),
        )
        return whole, condensed, float(decrement)

    def step(self, damping: float = 0.0, accuracy: float = EXACT) -> Step:
        whole, condensed, decrement = self.condensed(self.local.boundaries)
        # Processors may round differently, and no two may then decide differently.
        try:
            step = whole.step(damping)
            found = torch.cat(
                [
                    step.gamma,
                    step.cutpoints,
                    step.schur.flatten(),
                    step.gamma.new_tensor([step.decrement + decrement]),
                ]
            )
        except NotPositiveDefiniteError:
            found = whole.score.new_full(
                (len(whole.score) + len(whole.excess) + whole.gram.numel() + 1,), torch.nan
            )
        found = self.local.processes.total(
            torch.zeros_like(found) if self.local.processes.rank else found
        )
        if not found.isfinite().all():
            raise NotPositiveDefiniteError
        gamma, boundaries, schur, total = found.split(
            [len(whole.score), len(whole.excess), whole.gram.numel(), 1]
        )
        cutpoints = condensed.expanded(
            pad(gamma, (0, 1), value=1), boundaries[self.local.own_part(self.local.boundaries)[0]]
        )
        return Step(gamma, cutpoints, float(total), schur.view_as(whole.gram))


class DistributedObjective(Objective):
    """Its points have this process's cutpoints, and its thresholds are those of all the rows."""

    def __init__(self, own_rows: LocalProblem, thresholds: Thresholds) -> None:
        super().__init__(own_rows.problem, self.information, thresholds)
        self.local = own_rows.local
        self._own = Evaluator(own_rows.problem)

    def information(self, point: Point, cautious: bool = False) -> Any:
        own = self._own(point, cautious)
        objective = self.local.processes.total(own.score.new_tensor([own.objective]))
        return DistributedInformation(own, self.local, float(objective))

    def heights(self, gaps: Tensor) -> Tensor:
        local = self.local
        # A gap belongs to the cutpoint above it. The first one here, an earlier process speaks for.
        heights = local.running(pad(gaps, (1, 0)))[0]
        middle = local.own_part(local.boundaries.new_tensor([(local.count - 1) // 2]))[1]
        return heights - local.processes.total(local.owned(heights)[middle].sum()[None])

    @property
    def proves_separation(self) -> bool:
        return False

    def separating_direction(self, point: Point, step: Step | None) -> None:
        """No one process has the rows to prove it."""
