"""Newton's method across processes, which exchange their stretches' ends and a p x p matrix."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.distributed.cells import Share, marginal_start
from torchcpm.linear.distributed.stretch import Stretch
from torchcpm.linear.solver.condensation import Condensed
from torchcpm.linear.solver.cutpoint_system import EXACT, NotPositiveDefiniteError
from torchcpm.linear.solver.information import Evaluator, Information, Step
from torchcpm.linear.solver.newton import (
    DRIFT,
    MAX_ITERATIONS,
    Report,
    Solution,
    climb,
    resting_decrement,
)
from torchcpm.linear.solver.problem import Point, Problem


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


class SharedEvaluator:
    def __init__(self, share: Share) -> None:
        self.stretch, self._own = share.stretch, Evaluator(share.problem)

    def __call__(self, point: Point, cautious: bool = False) -> Any:
        own = self._own(point, cautious)
        objective = self.stretch.team.total(own.score.new_tensor([own.objective]))
        return SharedInformation(own, self.stretch, float(objective))

    def moved(
        self, problem: Problem, point: Point, step: Step, length: float, floor: float
    ) -> Point:
        """As for one process, no gap shrinks below ``floor`` times its size."""
        old, stretch = point.cutpoints, self.stretch
        gaps = torch.add(old.gaps, step.cutpoints.diff(), alpha=length)
        lifted = gaps.maximum(floor * old.gaps)
        # A gap belongs to the cutpoint above it. The first one here, an earlier process speaks for.
        heights = stretch.running(pad(lifted - gaps, (1, 0)))[0]
        middle = stretch.owned(heights)[
            stretch.own_part(stretch.joints.new_tensor([(stretch.count - 1) // 2]))[1]
        ]
        heights -= stretch.team.total(middle.sum()[None])
        values = heights.add_(old.values).add_(step.cutpoints, alpha=length)
        return Point(point.gamma + length * step.gamma, Cutpoints(values, lifted))


def solve(
    evaluate: SharedEvaluator, share: Share, rows: int, weight: float, report: Report | None
) -> Solution:
    """Its cutpoints are this process's. ``escape`` is the last step, if that had not died away."""
    problem = share.problem
    point = Point(problem.Z.new_zeros(len(problem.Z)), marginal_start(share))
    information, enough = (
        evaluate(point),
        weight / rows * float(resting_decrement(problem.Z.new_tensor(rows))),
    )
    for iteration in range(1, MAX_ITERATIONS + 1):
        if report is not None:
            report(information.objective)
        advance = climb(problem, evaluate, point, information, enough, move=evaluate.moved)
        if advance is None:
            break
        step, point = advance.step, advance.point
        if advance.information is None:
            # At a maximum the steps shrink with the gain; on the way to infinity they do not.
            drifting = bool((step.gamma.abs() > DRIFT).any())
            schur = step.schur if advance.exact and not drifting else None
            return Solution(
                point,
                information.objective + step.decrement / 2,
                iteration,
                schur,
                step.gamma if drifting else None,
            )
        information = advance.information
    return Solution(point, information.objective, iteration, None)
