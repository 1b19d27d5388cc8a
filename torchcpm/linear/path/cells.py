"""Which cells have mass. Under interval censoring that changes along a path.

A step closes a cell when it takes the cell's gap to zero. A closed cell opens again when the
likelihood rises with its gap.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.path.profile import Likelihood, Profile
from torchcpm.linear.solver.policy import GAP_FLOOR
from torchcpm.linear.solver.problem import Problem

_OPENING_GAP = 1e-8


class Cells:
    """``kept`` (K,) marks the cells of ``problem`` that have mass; None marks them all."""

    def __init__(self, problem: Problem, kept: Tensor | None) -> None:
        self.problem = problem
        self.kept = kept
        self.likelihood = Likelihood(problem.on_cells(kept))

    def moved(self, old: Cutpoints, step: Tensor, length: float) -> tuple["Cells", Cutpoints]:
        """A gap that some row needs keeps a share of its size. Any other may close."""
        optional = self.likelihood.problem.optional_cells
        gaps = old.gaps.add(step.diff(), alpha=length)
        floor = GAP_FLOOR * old.gaps
        middle = torch.add(old.middle, step[len(gaps) // 2], alpha=length)
        if optional is None:
            return self, Cutpoints.from_gaps(middle, gaps.clamp_(min=floor))
        closing = optional & (gaps <= 1e-9 * old.gaps)
        gaps = gaps.where(optional, gaps.maximum(floor)).masked_fill_(closing, 0)
        moved = Cutpoints.from_gaps(middle, gaps)
        return self._with_mass(self.on_all(moved)) if closing.any() else (self, moved)

    def length_to_close(self, old: Cutpoints, step: Tensor) -> float:
        """The share of a step at which the first cell closes."""
        optional = self.likelihood.problem.optional_cells
        if optional is None:
            return torch.inf
        shrinking = -step.diff()
        return float((old.gaps / shrinking).where(optional & (shrinking > 0), torch.inf).min())

    @property
    def holds_every_row(self) -> bool:
        """False if all of some row's cells have closed."""
        problem = self.likelihood.problem
        return self.kept is None or bool((problem.first <= problem.last).all())

    def opened(self, profile: Profile, tolerance: float) -> tuple["Cells", Cutpoints] | None:
        """At a maximum on these cells, open any whose slope exceeds ``tolerance``."""
        if self.kept is None:
            return None
        score = self.problem.to_cutpoints(-profile.rows.push_low, profile.rows.push_high)
        # Widening a gap lowers every cutpoint below it. Within a run of closed cells, this
        # measures from the last cell with mass, whose own slope is zero but for rounding.
        slope = pad(-score.cumsum(0)[:-1], (1, 1))
        last_kept = (self.kept.cumsum(0) - 1).clamp_(min=0)
        slope = (slope - slope[self.kept][last_kept]).masked_fill_(self.kept, 0)
        # Neighbours would do each other's work, so one opens in each run.
        steepest = torch.zeros_like(slope).scatter_reduce_(0, last_kept, slope, "amax")[last_kept]
        opening = ((slope > tolerance) & (slope == steepest))[1:-1]
        if not opening.any():
            return None
        every = self.on_all(profile.cutpoints)
        gaps = every.gaps.masked_fill(opening, _OPENING_GAP)
        return self._with_mass(Cutpoints.from_gaps(every.middle, gaps))

    def on_all(self, cutpoints: Cutpoints) -> Cutpoints:
        """With a gap of zero for each closed cell."""
        if self.kept is None:
            return cutpoints
        values = cutpoints.values[self.kept.cumsum(0)[:-1] - 1]
        gaps = values.new_zeros(len(values) - 1)
        gaps[self.kept[1:-1]] = cutpoints.gaps
        return Cutpoints(values, gaps)

    def _with_mass(self, every: Cutpoints) -> tuple["Cells", Cutpoints]:
        kept, cutpoints = with_mass(every)
        return Cells(self.problem, kept), cutpoints


def with_mass(every: Cutpoints) -> tuple[Tensor, Cutpoints]:
    """Marks the cells (K,) whose gap is not zero, and gives the cutpoints between those."""
    kept = pad(every.gaps > 0, (1, 1), value=True)
    return kept, Cutpoints(every.values[kept[:-1]], every.gaps[kept[1:-1]])
