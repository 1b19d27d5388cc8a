"""The sandwich covariances of a batch of fits, each on the rows that it has."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.linear.design.rows import Rows
from torchcpm.linear.design.survey import StratifiedPsus
from torchcpm.linear.uncertainty.few_units import FEW_UNITS, VERY_FEW_UNITS
from torchcpm.linear.uncertainty.kinds import FEW_CLUSTERS
from torchcpm.linear.uncertainty.sandwich import Units


class Sandwiches(NamedTuple):
    """The independent units are a survey's PSUs, or clusters, or else the rows."""

    units: Units
    weights: Tensor | None
    design: StratifiedPsus | None

    @classmethod
    def of(cls, rows: Rows) -> "Sandwiches":
        design = rows.survey if isinstance(rows.survey, StratifiedPsus) else None
        units = Units.of(len(rows.y), rows.clusters if design is None else design.psus)
        return cls(units, rows.weights, design)

    @property
    def unit_name(self) -> str:
        if self.design is not None:
            return "PSUs"
        return "rows" if self.units.clusters is None else "clusters"

    def counts(self, present: Tensor) -> Tensor:
        """How many units (m,) hold some of the rows (m, n) that each fit has."""
        return (self.units.total(present.double()) > 0).sum(1)

    def have_enough_units(self, present: Tensor) -> Tensor:
        """(m,). A single fit refuses or warns of fewer."""
        counts = self.counts(present)
        if self.design is not None:
            varies = (self._strata(present) * self.design.unsampled_share).any(1)
            return varies & (counts > 1)
        least = 0 if self.units.clusters is None else min(FEW_CLUSTERS, self.units.size)
        return counts >= least

    def df(self, present: Tensor) -> Tensor | float:
        if self.design is None:
            return math.inf
        return self._strata(present) @ self.design.df_by_stratum

    def meat(self, scores: Tensor, order: Tensor, present: Tensor) -> Tensor:
        """(m, p, p), from the weighted scores (p, m, n) of each fit's sorted rows."""
        totals = self._sorted(order).total(scores)
        if self.design is not None:
            totals = self.design.deviations(totals)
        totals = totals / self._copies(order, present) ** 0.5
        return totals.transpose(0, 1) @ totals.permute(1, 2, 0)

    def are_thin(self, Z: Tensor, whiten: Tensor, order: Tensor, present: Tensor) -> Tensor:
        """(m, p): what ``few_units.thin_columns`` finds in each single fit."""
        leverage = (whiten.mT @ Z).transpose(0, 1).square_()
        copies = self._copies(order, present)
        if self.weights is not None:
            leverage *= self.weights[order].square() / copies
        shares = self._sorted(order).total(leverage)
        effective = (shares.sum(2).square() / (shares.square() / copies).sum(2)).T
        # Student's t already allows for a modest number of a survey's units.
        few = effective < (FEW_UNITS if self.design is None else VERY_FEW_UNITS)
        if not few.any():
            return few
        # The first sorted row is one that the fit has.
        raw = torch.linalg.solve_triangular(whiten, Z, upper=False)
        raw = raw.where(present.gather(1, order)[:, None], raw[..., :1])
        low, high = raw.aminmax(dim=2, keepdim=True)
        is_indicator = ((raw - low).minimum(high - raw) < 1e-8 * (high - low)).all(2)
        return few & (is_indicator | (effective < VERY_FEW_UNITS))

    def _sorted(self, order: Tensor) -> Units:
        clusters = self.units.clusters
        return self.units._replace(clusters=None if clusters is None else clusters[order])

    def _copies(self, order: Tensor, present: Tensor) -> Tensor | float:
        """How many units each stands for: a row with a whole weight is that many."""
        if self.weights is None or self.units.clusters is not None:
            return 1.0
        whole = (self.weights - self.weights.round()).abs() <= 1e-12 * self.weights
        return torch.where((whole | ~present).all(1, True), self.weights[order], 1)

    def _strata(self, present: Tensor) -> Tensor:
        """(m, strata): 1 for those in which each fit has a row."""
        assert self.design is not None
        strata = Units(self.design.strata[self.design.psus], len(self.design.sampled))
        return strata.total(present.double()).clamp_(max=1)
