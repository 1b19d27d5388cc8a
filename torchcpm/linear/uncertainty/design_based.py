"""A survey's uncertainty: by linearisation over its PSUs, or from its replicate weights."""

from abc import abstractmethod
from dataclasses import dataclass

from torch import Tensor

from torchcpm.inputs.messages import counted, listed
from torchcpm.linear.design.survey import ReplicateWeights, StratifiedPsus, SurveyDesign
from torchcpm.linear.gradient import Gradient
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.uncertainty.few_units import (
    VERY_FEW_UNITS,
    ThinColumns,
    columns_caution,
    strata_cautions,
    thin_columns,
)
from torchcpm.linear.uncertainty.interface import FittedRows, Stored, Uncertainty
from torchcpm.linear.uncertainty.operators import Covariance, Deviations, FactoredInformation
from torchcpm.linear.uncertainty.sandwich import (
    Scores,
    StratifiedSandwich,
    Units,
    covariance_of_average,
)


@dataclass(frozen=True, eq=False)
class DesignBased(Uncertainty):
    """Any estimate's variance is the design's variance of the total of the rows' influences."""

    design: SurveyDesign

    @abstractmethod
    def _deviations(self, totals: Tensor) -> Tensor:
        """From the totals (m, units) of ``sampled_groups`` or rows, a root of their covariance."""

    @abstractmethod
    def _description(self) -> str: ...

    @property
    def of_gamma(self) -> Tensor:
        return self.joint.gamma

    @property
    def trusts_likelihood(self) -> bool:
        return False

    @property
    def features(self) -> set[str]:
        return super().features | {"survey"}

    @property
    def df(self) -> float:
        return self.design.df

    @property
    def weights_are_copies(self) -> bool:
        return False

    @property
    def _psus(self) -> Tensor | None:
        return next(iter(self.sampled_groups), None)

    def deviations_of_total(self, by_row: Tensor) -> Tensor:
        problem = self.maximum.problem
        units = Units.of(len(problem), self._psus)
        return self._deviations(units.total(by_row * problem.row_weights))

    def of_own_average(self, gradient: Gradient, totals: list[Tensor], shares: Tensor) -> Tensor:
        return covariance_of_average(self.joint, gradient, self._deviations(totals[0]))

    def facts(self, rows: FittedRows) -> dict[str, str]:
        facts = {
            "AIC": "none, since a survey's likelihood is only a pseudo-likelihood",
            "Covariance": f"survey design, {self._description()}; t on {self.df:,.0f} df",
        }
        if (total := self.design.represented) != len(self.maximum.problem):
            shown = f"{total:,.0f}" if total >= 1000 else f"{total:.4g}"
            facts["Weights"] = f"sampling weights that total {shown}, scaled to a mean of 1"
        if thin := self._thin_columns(rows):
            facts["UNRELIABLE"] = f"too few units inform {listed(thin)}"
        return facts

    def cautions(self, rows: FittedRows) -> list[str]:
        found = strata_cautions(self._psus, rows, "PSUs")
        if thin := self._thin_columns(rows):
            caution = columns_caution(thin, rows, "rows" if self._psus is None else "PSUs")
            remedy = "Merge rare categories, tame outliers, or widen the domain."
            found.append(f"{caution} {remedy}")
        if (count := len(self.maximum.gamma)) > self.df:
            found.append(
                f"survey: the design has {self.df:.0f} degrees of freedom for "
                f"{counted(count, 'coefficient')}. Each has its interval, but no test can take "
                f"more than {self.df:.0f} together."
            )
        return found

    def without_rows(self, bare: Maximum, cutpoints: Tensor | None = None) -> "StoredSurvey":
        return StoredSurvey(**vars(super().without_rows(bare, cutpoints)))

    def _thin_columns(self, rows: FittedRows) -> ThinColumns:
        # Student's t already allows for a modest number of units.
        return thin_columns(self.maximum, self._psus, rows, for_category=VERY_FEW_UNITS)


@dataclass(frozen=True, eq=False)
class Linearised(DesignBased):
    design: StratifiedPsus

    def _joint(self) -> Covariance:
        scores = Scores.at(self.maximum, self.design.psus)
        return StratifiedSandwich(FactoredInformation.at(self.maximum), scores, self.design)

    @property
    def cluster_count(self) -> int | None:
        count = len(self.design.strata)
        return count if count < len(self.design.psus) else None

    @property
    def sampled_groups(self) -> list[Tensor]:
        return [self.design.psus]

    def _deviations(self, totals: Tensor) -> Tensor:
        return self.design.deviations(totals)

    def _description(self) -> str:
        sampled, strata = int(self.design.sampled.sum()), len(self.design.sampled)
        text = f"{sampled:,} PSUs" + (f" in {strata:,} strata" if strata > 1 else "")
        return text + (" of a finite population" if self.design.unsampled_share.min() < 1 else "")


@dataclass(frozen=True, eq=False)
class Replicated(DesignBased):
    """``deviations`` is None if the fit has no finite maximum."""

    design: ReplicateWeights
    deviations: Deviations | None

    def _joint(self) -> Covariance:
        assert self.deviations is not None
        return self.deviations

    @property
    def cluster_count(self) -> int:
        return int(self.df) + 1

    def _deviations(self, totals: Tensor) -> Tensor:
        return totals @ (self.design.ratios - 1).T * self.design.scales.sqrt()

    def _description(self) -> str:
        return counted(len(self.design.scales), "replicate")


class StoredSurvey(Stored):
    """That of a survey's fit without its rows."""

    @property
    def features(self) -> set[str]:
        return super().features | {"survey"}
