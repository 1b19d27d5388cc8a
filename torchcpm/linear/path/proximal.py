"""Proximal Newton steps for one lambda, on the working set and the cutpoints together."""

import math

from torch import Tensor

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.path.cells import Cells
from torchcpm.linear.path.curvature import ByColumns, ByRows, Curvature
from torchcpm.linear.path.penalty import Penalty
from torchcpm.linear.path.profile import Profile
from torchcpm.linear.path.quadratic import Quadratic
from torchcpm.linear.path.working_set import WorkingSet
from torchcpm.linear.solver import policy
from torchcpm.linear.solver.cutpoint_system import NotPositiveDefiniteError

_MOST_STEPS = 1000
_ATTEMPTS, _LAST_ATTEMPTS = 4, 40
# Where the likelihood is not concave, its curvature is moved so far towards one that is.
_CAUTIONS = (0.01, 0.05, 0.2, 0.5, 1.0)
# A step with a fresh curvature leaves about this share of the imbalance.
_FRESH_RATE = 0.003


class NoProgressError(ArithmeticError):
    """The maximum could not be reached."""


class ProximalNewton:
    """Holds the current point: ``members.gamma``, and ``profile`` on the ``cells`` with mass."""

    def __init__(
        self, members: WorkingSet, cells: Cells, eta: Tensor, cutpoints: Cutpoints
    ) -> None:
        self.members = members
        self.cells = cells
        self.profile = self._solvable(cells.likelihood.at(eta, cutpoints))
        self._model: Quadratic | None = None
        self._curvature: Curvature | None = None
        # How many more steps have been taken than a fresh curvature would have needed.
        self._wasted = 0.0

    def change_members(self, kept: Tensor | None, new: Tensor) -> None:
        self.members.change(kept, new)
        if self._curvature is not None and type(self._curvature) is self._kind():
            self._curvature.follow(self.members.Z, kept)
        else:
            self._curvature = None

    def maximise(self, strength: float, tolerance: float) -> None:
        """With the penalty times ``strength``, until no slope is steeper than ``tolerance``."""
        members, before = self.members, 0.0
        penalty, self._model = members.penalty.scaled(strength), None
        for taken in range(_MOST_STEPS):
            score = members.Z @ self.profile.score
            unbalanced = penalty.unbalanced(members.gamma, score)
            worst = float(unbalanced.abs().max()) if len(members) else 0.0
            if max(worst**2, self.profile.decrement * len(self.profile.eta)) <= tolerance**2:
                if (opened := self.cells.opened(self.profile, tolerance)) is None:
                    return
                self.cells, cutpoints = opened
                self.profile = self._solvable(self.cells.likelihood.at(self.profile.eta, cutpoints))
                before = 0.0
                continue
            if before and worst > tolerance:
                self._wasted += min(1, max(0, 1 - math.log(worst / before, _FRESH_RATE)))
            before = worst
            # The first step goes most of the way with any curvature, so a fresh one waits for that.
            patience = self._price() - 1 if taken == 1 else max(1, self._price())
            if taken and self._wasted > patience:
                self._curvature = None
            self._step(penalty, score, unbalanced, max(tolerance / 2, worst * _FRESH_RATE / 3))
        raise NoProgressError

    def _step(self, penalty: Penalty, score: Tensor, unbalanced: Tensor, enough: float) -> None:
        """With the kept curvature; or else a fresh one; or else one that is sure to be positive."""
        if self._curvature is not None and self._attempt(
            penalty, score, unbalanced, enough, _ATTEMPTS
        ):
            return
        self._curvature = None
        if self._attempt(penalty, score, unbalanced, enough, _ATTEMPTS):
            return
        for caution in _CAUTIONS:
            self._curvature, self.profile = None, self._cautious(self.profile, caution)
            score = self.members.Z @ self.profile.score
            unbalanced = penalty.unbalanced(self.members.gamma, score)
            attempts = _ATTEMPTS if caution < 1 else _LAST_ATTEMPTS
            if self._attempt(penalty, score, unbalanced, enough, attempts):
                self._curvature = None
                return
        raise NoProgressError

    def _attempt(
        self, penalty: Penalty, score: Tensor, unbalanced: Tensor, enough: float, attempts: int
    ) -> bool:
        gamma = self.members.gamma
        try:
            if self._curvature is None:
                self._curvature = self._kind()(self.profile, self.members.Z)
                self._model, self._wasted = None, 0.0
            self._model = self._model or Quadratic(self._curvature, penalty)
            step = self._model.minimise(gamma, score, unbalanced, enough) - gamma
            return self._search(step, score, penalty, attempts)
        except NotPositiveDefiniteError:
            return False

    def _search(self, step: Tensor, score: Tensor, penalty: Penalty, attempts: int) -> bool:
        """Take as much of the step as raises the objective enough."""
        profile, members = self.profile, self.members
        change = step @ members.Z
        moves = profile.cutpoint_step(change)
        rise = float(penalty.rise(members.gamma, step))
        slope = float(score @ step) - rise + profile.decrement
        lengths = [policy.BACKTRACK**power for power in range(attempts)]
        # Beyond where a cell closes the step is bent, and may lead downhill at any length.
        if (closing := self.cells.length_to_close(profile.cutpoints, moves)) < 1:
            lengths = sorted([*lengths, closing], reverse=True)
        for length in lengths:
            cells, cutpoints = self.cells.moved(profile.cutpoints, moves, length)
            if not cells.holds_every_row:
                continue
            trial = cells.likelihood.at(profile.eta.add(change, alpha=length), cutpoints)
            # The penalty is convex, so it rises by no more than its share.
            if policy.is_sufficient(profile.loglik, trial.loglik - length * rise, length, slope):
                self.cells = cells
                self.profile = self._solvable(trial)
                members.gamma = members.gamma.add(step, alpha=length)
                return True
        return False

    def _solvable(self, profile: Profile) -> Profile:
        return profile if profile.is_concave else self._cautious(profile, 0.0)

    def _cautious(self, profile: Profile, least: float) -> Profile:
        for caution in (each for each in _CAUTIONS if each >= least):
            found = self.cells.likelihood.at(profile.eta, profile.cutpoints, caution)
            if found.is_concave:
                return found
        raise NoProgressError

    def _kind(self) -> type[ByColumns | ByRows]:
        columns, rows = self.members.Z.shape
        return ByRows if columns > 3 * rows and self.members.penalty.ridge.any() else ByColumns

    def _price(self) -> float:
        """About how many steps take as long as a fresh curvature."""
        columns, rows = self.members.Z.shape
        # In multiplications of a matrix product, as timed on one CPU core.
        curvature = columns * rows * (300 + min(columns, 3 * rows))
        step = 2e7 + 40 * columns * rows
        return curvature / step
