"""Newton's method across processes, which exchange their stretches' ends and a p x p matrix."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.linear.distributed.cells import Share
from torchcpm.linear.distributed.stretch import Stretch
from torchcpm.linear.solver.condensation import Condensed
from torchcpm.linear.solver.cutpoint_system import EXACT, NotPositiveDefiniteError
from torchcpm.linear.solver.information import Evaluator, Information, Step
from torchcpm.linear.solver.newton import Objective
from torchcpm.linear.solver.policy import Thresholds
from torchcpm.linear.solver.problem import Point


@dataclass
class SharedInformation:
    """One process's part of the information, with the objective of all."""

    own: Information
    stretch: Stretch
    objective: float
    noise: float = 0.0

    def condensed(self, chosen: Tensor) -> tuple[Information, Condensed, float]:
        """All the information about some cutpoints, which must include the joints.

        Also this process's elimination, and what the other cutpoints add to the decrement.
        """
        own, (part, places) = self.own, self.stretch.own_part(chosen)
        local = Condensed(own.excess, own.coupling, own.border, places)
        table = torch.cat([local.border, local.excess[None], pad(local.coupling, (0, 1))[None]])
        gram, score = own.gram - local.products[:-1, :-1], own.score + local.products[:-1, -1]
        parts = [
            pad(table, (part.start, len(chosen) - part.stop)),
            gram,
            score,
            local.products[-1, -1],
            (~local.definite).double(),
        ]
        totals = self.stretch.team.total(torch.cat([each.flatten() for each in parts]))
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
        return whole, local, float(decrement)

    def step(self, damping: float = 0.0, accuracy: float = EXACT) -> Step:
        whole, local, decrement = self.condensed(self.stretch.joints)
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
        found = self.stretch.team.total(
            torch.zeros_like(found) if self.stretch.team.rank else found
        )
        if not found.isfinite().all():
            raise NotPositiveDefiniteError
        gamma, joints, schur, total = found.split(
            [len(whole.score), len(whole.excess), whole.gram.numel(), 1]
        )
        cutpoints = local.expanded(
            pad(gamma, (0, 1), value=1), joints[self.stretch.own_part(self.stretch.joints)[0]]
        )
        return Step(gamma, cutpoints, float(total), schur.view_as(whole.gram))


class SharedObjective(Objective):
    """Its points have this process's cutpoints, and its thresholds are those of all the rows."""

    def __init__(self, share: Share, thresholds: Thresholds) -> None:
        super().__init__(share.problem, self.information, thresholds)
        self.stretch = share.stretch
        self._own = Evaluator(share.problem)

    def information(self, point: Point, cautious: bool = False) -> Any:
        own = self._own(point, cautious)
        objective = self.stretch.team.total(own.score.new_tensor([own.objective]))
        return SharedInformation(own, self.stretch, float(objective))

    def heights(self, gaps: Tensor) -> Tensor:
        stretch = self.stretch
        # A gap belongs to the cutpoint above it. The first one here, an earlier process speaks for.
        heights = stretch.running(pad(gaps, (1, 0)))[0]
        middle = stretch.own_part(stretch.joints.new_tensor([(stretch.count - 1) // 2]))[1]
        return heights - stretch.team.total(stretch.owned(heights)[middle].sum()[None])

    @property
    def proves_separation(self) -> bool:
        return False

    def separating_direction(self, point: Point, step: Step | None) -> None:
        """No one process has the rows to prove it."""
