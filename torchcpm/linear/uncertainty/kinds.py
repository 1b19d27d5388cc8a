"""The kinds of uncertainty of a fit that has its rows, and the one place where one is chosen."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.inputs.messages import counted, listed
from torchcpm.linear.design.whitening import is_indicator
from torchcpm.linear.gradient import Gradient, widened
from torchcpm.linear.parts.part import FixedPart
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.newton import Report
from torchcpm.linear.uncertainty.interface import FittedRows, Uncertainty
from torchcpm.linear.uncertainty.mixed_covariance import MixedCovariance
from torchcpm.linear.uncertainty.operators import (
    Covariance,
    Deviations,
    FactoredInformation,
    InverseInformation,
)
from torchcpm.linear.uncertainty.resampling import jackknife_deviations
from torchcpm.linear.uncertainty.sandwich import Sandwich, Scores, Units

FEW_CLUSTERS = 15
# A sandwich needs this many effective units for a category, and for a number.
_FEW_UNITS, _VERY_FEW_UNITS = 12, 5


def choose_uncertainty(
    maximum: Maximum, clusters: Tensor | None, robust: bool, jackknife: bool, report: Report | None
) -> Uncertainty:
    if maximum.full_problem.random is not None:
        return Mixed(maximum)
    if jackknife and clusters is not None and maximum.solution.converged:
        return Jackknife(maximum, clusters, jackknife_deviations(maximum, clusters, report))
    return Robust(maximum, clusters) if robust or clusters is not None else ModelBased(maximum)


class ModelBased(Uncertainty):
    """The inverse of the observed information."""

    def _joint(self) -> Covariance:
        return InverseInformation(FactoredInformation.at(self.maximum))

    @cached_property
    def for_bands(self) -> Covariance:
        joint = self.joint
        if isinstance(joint, InverseInformation) and joint.system.firm is not None:
            # Windows take information away, which a draw made of the rows' own cannot.
            return Sandwich(joint.information, Scores.at(self.maximum, None))
        return joint


class Mixed(Uncertainty):
    """The inverse of the marginal likelihood's information."""

    def _joint(self) -> Covariance:
        return MixedCovariance.at(self.maximum)

    @property
    def sampled_groups(self) -> list[Tensor]:
        assert self.maximum.problem.random is not None
        return [factor.codes for factor in self.maximum.problem.random.factors]


@dataclass(frozen=True, eq=False)
class Robust(Uncertainty):
    """The sandwich, whose units are the sorted rows' ``clusters`` or else the rows."""

    clusters: Tensor | None

    def _joint(self) -> Covariance:
        return Sandwich(
            FactoredInformation.at(self.maximum), Scores.at(self.maximum, self.clusters)
        )

    @property
    def of_gamma(self) -> Tensor:
        return self.joint.gamma

    @property
    def trusts_likelihood(self) -> bool:
        return False

    @cached_property
    def cluster_count(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def sampled_groups(self) -> list[Tensor]:
        return [] if self.clusters is None else [self.clusters]

    @property
    def weights_are_copies(self) -> bool:
        return self.maximum.problem.counts_rows

    def of_own_average(self, gradient: Gradient, totals: list[Tensor], shares: Tensor) -> Tensor:
        """A unit's score is not assumed to be unrelated to its predictors."""
        joint = self.joint
        if not isinstance(joint, Sandwich | Deviations):
            return joint.covariance(gradient)
        _, h, d, _ = gradient.dense(joint.cross.shape[1])
        total = totals[0] + joint.influence(h, widened(d, len(joint.gamma)))
        return total @ total.T

    def facts(self, rows: FittedRows) -> dict[str, str]:
        facts = {"Covariance": self._description()}
        if self.maximum.problem.weights is not None:
            facts["Weights"] = self._weights_read_as()
        if thin := self._thin_columns(rows):
            facts["UNRELIABLE"] = f"too few units inform {listed(thin)}"
        if strata := self._thin_strata(rows):
            facts["Predictions"] = f"UNRELIABLE errors in {listed(strata, 4)}: too few clusters"
        return facts

    def _description(self) -> str:
        count = self.cluster_count
        return "robust" if count is None else f"cluster-robust, {count:,} clusters"

    def _weights_read_as(self) -> str:
        if not self.weights_are_copies:
            unit = "row" if self.clusters is None else "cluster"
            return f"sampling weights: each {unit} is one unit, whatever their scale"
        if self.clusters is not None:
            return "frequencies within a cluster; their scale does not change the errors"
        return (
            "frequencies: a row counts that many times; if they are sampling weights, pass the row "
            "number as cluster="
        )

    def cautions(self, rows: FittedRows) -> list[str]:
        found = []
        if strata := self._thin_strata(rows):
            found.append(
                f"strata: {listed(strata, 4)} lie in fewer than {_VERY_FEW_UNITS} clusters each. "
                "The coefficients' errors hold, but those of A and of predictions there are far "
                "too small."
            )
        count, p = self.cluster_count, len(self.maximum.gamma)
        if self.df == math.inf and count is not None and (count < FEW_CLUSTERS or count <= p):
            found.append(
                f"cluster: {count} clusters are too few for {counted(p, 'coefficient')}. Robust "
                f"standard errors will be too small, and tests too liberal. {rows.cluster_remedy}"
            )
        elif thin := self._thin_columns(rows):
            cells = list(dict.fromkeys(rows.describe(*place) for place in thin.values()))
            found.append(
                f"Too few {'rows' if count is None else 'clusters'} have {'; '.join(cells[:8])}. "
                f"The robust errors of {listed(thin)} will be too small, and their tests too "
                f"liberal. {rows.rare_remedy}"
            )
        return found

    def _thin_strata(self, rows: FittedRows) -> list[object]:
        """A stratum's own A bends to its clusters, so few of those cannot give its variance."""
        if self.clusters is None or rows.strata is None:
            return []
        counts = (
            torch.stack([rows.strata, self.clusters]).unique(dim=1)[0].unique(return_counts=True)[1]
        )
        return [rows.strata_labels[i] for i in (counts < _VERY_FEW_UNITS).nonzero()[:, 0].tolist()]

    def _thin_columns(self, rows: FittedRows) -> dict[str, tuple[FixedPart, int, int]]:
        """The predictors that a few units decide: each one's part, column and weightiest row."""
        problem, found = self.maximum.problem, dict[str, tuple[FixedPart, int, int]]()
        units = Units.of(len(problem), self.clusters)
        multiplier = units.multiplier(problem)
        for part in rows.parts.fixed if self.maximum.solution.converged else ():
            Z = part.predictors_in(problem)
            # Beside an offset, a scale's predictors are not centred.
            Z = Z if part.in_latent_units else Z - Z.mean(1, keepdim=True)
            for block in bounded_blocks(len(Z), len(problem), Z.device):
                leverage = (part.scaling.whiten.T[block] @ Z).mul_(multiplier).square_()
                thin = are_thin(
                    leverage, units, problem.copies, part.scaling.column_directions()[block], Z
                )
                for i in thin.nonzero()[:, 0].tolist():
                    column = part.columns[block.start + i]
                    place = part, column, int(leverage[i].argmax())
                    found.setdefault(part.design.names[column], place)
        return found


@dataclass(frozen=True, eq=False)
class Jackknife(Robust):
    """The spread of the fits without each cluster, with Student's t."""

    deviations: Deviations

    def _joint(self) -> Covariance:
        return self.deviations

    @property
    def df(self) -> float:
        return len(self.deviations.of_gamma) - 1

    def of_own_average(self, gradient: Gradient, totals: list[Tensor], shares: Tensor) -> Tensor:
        left = 1 - Units.of(len(shares), self.clusters).total(shares)
        deviations = totals[0] / left * math.sqrt(self.df / (self.df + 1))
        return super().of_own_average(gradient, [deviations], shares)

    def _description(self) -> str:
        return f"jackknife over {self.df + 1:,.0f} clusters; t on {self.df:,.0f} df"

    def _thin_columns(self, rows: FittedRows) -> dict[str, tuple[FixedPart, int, int]]:
        return {}


def are_thin(
    leverage: Tensor, units: Units, copies: Tensor, directions: Tensor, Z: Tensor
) -> Tensor:
    """Marks the columns (..., q) whose robust errors too few units inform.

    A unit's score is near zero when the fit can bend to it, so a sandwich misses its variance.
    ``leverage`` (..., q, n) is what each row adds to a coefficient's variance, and the units count
    as (sum of shares)^2 / sum of squared shares: Carter, Schnepel and Steigerwald's effective
    number of clusters. The raw columns are ``directions`` times Z.
    """
    shares = units.total(leverage)
    squares = shares.square() / copies if units.clusters is None else shares.square()
    effective = shares.sum(-1).square() / squares.sum(-1)
    few, very_few = effective < _FEW_UNITS, effective < _VERY_FEW_UNITS
    for i in few.reshape(-1, few.shape[-1]).any(0).nonzero()[:, 0].tolist() if few.numel() else ():
        if is_indicator(directions[i] @ Z):
            very_few[..., i] = few[..., i]
    return very_few
