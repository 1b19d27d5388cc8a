"""What every kind of uncertainty answers for, and the kind that a fit without rows has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from torchcpm.linear.gradient import Gradient
from torchcpm.linear.parts.part import FixedPart, Parts
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.uncertainty.operators import Covariance, Undefined
from torchcpm.linear.uncertainty.sandwich import Units


class FittedRows(NamedTuple):
    """What an uncertainty needs to say which rows it distrusts.

    Attributes:
        strata: Each sorted row's stratum among ``strata_labels``; None without strata.
        describe: Spells a sorted row's values of whatever goes into one of a part's columns.
        rare_remedy, cluster_remedy: For a predictor that few rows inform, and for few clusters.
    """

    parts: Parts
    strata: Tensor | None
    strata_labels: list[Any]
    describe: Callable[[FixedPart, int, int], str]
    cluster_remedy: str = "Pass jackknife=True."
    rare_remedy: str = "Merge rare categories, tame outliers, or rely on model-based errors."


@dataclass(frozen=True, eq=False)
class Uncertainty(ABC):
    maximum: Maximum

    @abstractmethod
    def _joint(self) -> Covariance:
        """Called only at a finite maximum."""

    @cached_property
    def joint(self) -> Covariance:
        """Of gamma and the cutpoints. It is built on first use, since that takes a pass."""
        if self.maximum.solution.converged:
            return self._joint()
        gamma, cutpoints = self.maximum.solution.point
        return Undefined(len(gamma), len(cutpoints.values), gamma.device)

    @property
    def for_bands(self) -> Covariance:
        """One whose draws have the estimates' correlations."""
        return self.joint

    @property
    def of_gamma(self) -> Tensor:
        return self.maximum.inverse_schur

    @property
    def trusts_likelihood(self) -> bool:
        return True

    @property
    def features(self) -> set[str]:
        """As the table of refusals names them."""
        return set() if self.trusts_likelihood else {"robust errors"}

    @property
    def df(self) -> float:
        """Of the t distribution that intervals and tests refer to."""
        return math.inf

    @property
    def cluster_count(self) -> int | None:
        return None

    @property
    def sampled_groups(self) -> list[Tensor]:
        """Each way in which the sorted rows were sampled in groups: (n,) numbers."""
        return []

    @property
    def weights_are_copies(self) -> bool:
        return True

    def variance(self, gradient: Gradient) -> Tensor:
        if not self._is_simple(gradient):
            return self.joint.variance(gradient)
        d = gradient.expanded().by_gamma
        return (d @ self.of_gamma[: d.shape[-1], : d.shape[-1]] * d).sum(-1)

    def covariance(self, gradient: Gradient) -> Tensor:
        if not self._is_simple(gradient):
            return self.joint.covariance(gradient)
        d = gradient.expanded().by_gamma.flatten(0, -2)
        return d @ self.of_gamma[: d.shape[1], : d.shape[1]] @ d.T

    def _is_simple(self, gradient: Gradient) -> bool:
        """Whether it needs nothing but ``of_gamma``."""
        return gradient.in_gamma_alone and gradient.by_gamma.shape[-1] <= len(self.maximum.gamma)

    def deviations_of_total(self, by_row: Tensor) -> Tensor:
        """D (m, units), where D D' is the covariance of the weighted totals of scores (m, n)."""
        problem = self.maximum.problem
        units = Units.of(len(problem), next(iter(self.sampled_groups), None))
        return units.total(by_row * units.multiplier(problem))

    def of_own_average(self, gradient: Gradient, totals: list[Tensor], shares: Tensor) -> Tensor:
        """The covariance (m, m) of averages over the fitted rows, whose shares of them are (n,).

        ``totals`` has each unit's part (m, units) of the averages' error, for each way of sampling.
        """
        return sum((each @ each.T for each in totals), self.covariance(gradient))

    def facts(self, rows: FittedRows) -> dict[str, str]:
        """Lines for the summary."""
        problem = self.maximum.problem
        if problem.weights is None:
            return {}
        if problem.counts_rows:
            return {"Weights": "frequencies: a row counts that many times"}
        return {"Weights": "frequencies, although not whole; for sampling weights pass robust=True"}

    def cautions(self, rows: FittedRows) -> list[str]:
        return []

    def without_rows(self, bare: Maximum, cutpoints: Tensor | None = None) -> "Stored":
        """For the maximum without its rows, and perhaps with only some of its cutpoints."""
        joint = band = None
        if self.joint.is_defined and cutpoints is not None:
            joint = self.joint.at_cutpoints(cutpoints)
        elif self.joint.is_defined:
            joint = self.joint.without_rows()
            band = None if self.for_bands is self.joint else self.for_bands.without_rows()
        return Stored(
            maximum=bare,
            stored=joint,
            stored_for_bands=band,
            stored_df=self.df,
            stored_cluster_count=self.cluster_count,
            robust=not self.trusts_likelihood,
        )


@dataclass(frozen=True, eq=False)
class Stored(Uncertainty):
    """That of a fit without rows: whatever covariance it had, as sums over them."""

    stored: Covariance | None
    stored_for_bands: Covariance | None = None
    stored_df: float = math.inf
    stored_cluster_count: int | None = None
    robust: bool = False

    def _joint(self) -> Covariance:
        assert self.stored is not None
        return self.stored

    @property
    def for_bands(self) -> Covariance:
        return self.stored_for_bands or self.joint

    @property
    def of_gamma(self) -> Tensor:
        return self.joint.gamma if self.robust else self.maximum.inverse_schur

    @property
    def trusts_likelihood(self) -> bool:
        return not self.robust

    @property
    def df(self) -> float:
        return self.stored_df

    @property
    def cluster_count(self) -> int | None:
        return self.stored_cluster_count

    def facts(self, rows: FittedRows) -> dict[str, str]:
        return {}
