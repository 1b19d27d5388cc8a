"""The kinds of uncertainty that need no survey design, and the one place where any is chosen."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchcpm.inputs.messages import counted, listed
from torchcpm.linear.design.survey import ReplicateWeights, StratifiedPsus, SurveyDesign
from torchcpm.linear.gradient import Gradient
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.newton import Report
from torchcpm.linear.uncertainty.design_based import Linearised, Replicated
from torchcpm.linear.uncertainty.few_units import (
    ThinColumns,
    columns_caution,
    strata_cautions,
    thin_columns,
    thin_strata,
)
from torchcpm.linear.uncertainty.interface import FittedRows, Uncertainty
from torchcpm.linear.uncertainty.mixed_covariance import MixedCovariance
from torchcpm.linear.uncertainty.operators import (
    Covariance,
    Deviations,
    FactoredInformation,
    InverseInformation,
)
from torchcpm.linear.uncertainty.resampling import jackknife_deviations, replicate_deviations
from torchcpm.linear.uncertainty.sandwich import Sandwich, Scores, Units, covariance_of_average

FEW_CLUSTERS = 15


def choose_uncertainty(
    maximum: Maximum,
    clusters: Tensor | None,
    survey: SurveyDesign | None,
    robust: bool,
    jackknife: bool,
    report: Report | None,
) -> Uncertainty:
    if maximum.full_problem.random is not None:
        return Mixed(maximum)
    if isinstance(survey, StratifiedPsus):
        return Linearised(maximum, survey)
    if isinstance(survey, ReplicateWeights):
        converged = maximum.solution.converged
        deviations = replicate_deviations(maximum, survey, report) if converged else None
        return Replicated(maximum, survey, deviations)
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
        return covariance_of_average(self.joint, gradient, totals[0])

    def facts(self, rows: FittedRows) -> dict[str, str]:
        facts = {"Covariance": self._description()}
        if self.maximum.problem.weights is not None:
            facts["Weights"] = self._weights_read_as()
        if thin := self._thin_columns(rows):
            facts["UNRELIABLE"] = f"too few units inform {listed(thin)}"
        if strata := thin_strata(self.clusters, rows):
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
        found = strata_cautions(self.clusters, rows, "clusters")
        weighted = self.maximum.problem.weights is not None
        if weighted and self.clusters is not None and rows.strata is not None:
            found.append(
                "strata= gives each stratum its own A, which is another model; it does not "
                "describe how the rows were sampled. For a survey's strata, pass "
                "survey=Survey(weights=..., psu=..., strata=...) instead."
            )
        count, p = self.cluster_count, len(self.maximum.gamma)
        if self.df == math.inf and count is not None and (count < FEW_CLUSTERS or count <= p):
            found.append(
                f"cluster: {count} clusters are too few for {counted(p, 'coefficient')}. Robust "
                f"standard errors will be too small, and tests too liberal. {rows.cluster_remedy}"
            )
        elif thin := self._thin_columns(rows):
            units = "rows" if count is None else "clusters"
            found.append(f"{columns_caution(thin, rows, units)} {rows.rare_remedy}")
        return found

    def _thin_columns(self, rows: FittedRows) -> ThinColumns:
        return thin_columns(self.maximum, self.clusters, rows)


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

    def _thin_columns(self, rows: FittedRows) -> ThinColumns:
        return {}
