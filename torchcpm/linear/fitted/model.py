"""Everything that a linear fit knows, from which all inference is computed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.design import Design
from torchcpm.linear.design.whitening import Scaling
from torchcpm.linear.fitted.covariance import Covariance, ModelBased, Sandwich
from torchcpm.linear.solver.newton import Solution
from torchcpm.linear.solver.problem import Problem
from torchcpm.links import Link
from torchcpm.outcomes.levels import Levels


@dataclass(frozen=True)
class Sample:
    """Which rows were fitted.

    Attributes:
        order: For each sorted row, its position among the rows used.
        index: The labels of the rows used, in their original order.
        censoring: For each sorted row: 0 exact, 1 left, 2 right, 3 interval. None if all exact.
        clusters: For each sorted row, its cluster's number.
        dropped: How many rows a missing value removed.
        labels: The categories of an ordered categorical outcome.
        offset_column: The column of new data that holds the offset.
    """

    order: Tensor
    index: pd.Index
    censoring: Tensor | None
    clusters: Tensor | None
    dropped: int
    labels: list[Any] | None
    offset_column: str | None

    def unsorted(self, values: Tensor) -> Tensor:
        """Values (..., n) of the sorted rows, back in their original order."""
        return torch.empty_like(values).scatter_(-1, self.order.expand_as(values), values)


@dataclass(frozen=True)
class Model:
    """``levels`` and ``starts`` describe the cells with mass; ``candidates`` has every cell."""

    design: Design
    sample: Sample
    scaling: Scaling
    candidates: Problem
    solution: Solution
    levels: Levels
    starts: Tensor | None
    solver: str
    robust: bool
    ridge: float

    @property
    def link(self) -> Link:
        return self.candidates.link

    @property
    def device(self) -> torch.device:
        return self.candidates.Z.device

    @property
    def gamma(self) -> Tensor:
        return self.solution.point.gamma

    @property
    def cutpoints(self) -> Cutpoints:
        """For the whitened predictors and the centred offset."""
        return self.solution.point.cutpoints

    @cached_property
    def problem(self) -> Problem:
        return self.candidates.on_cells(self.solution.kept)

    @cached_property
    def inverse_schur(self) -> Tensor:
        if self.solution.schur is None:
            return self.gamma.new_full((len(self.gamma),) * 2, torch.nan)
        return torch.cholesky_inverse(torch.linalg.cholesky_ex(self.solution.schur).L)

    @cached_property
    def covariance(self) -> Covariance | None:
        """None if there is no finite maximum."""
        if not self.solution.converged:
            return None
        arguments = self.problem, self.solution.point, self.inverse_schur
        return Sandwich(*arguments, self.sample.clusters) if self.robust else ModelBased(*arguments)

    @property
    def gamma_covariance(self) -> Tensor:
        if self.robust and self.covariance is not None:
            return self.covariance.gamma
        return self.inverse_schur

    @cached_property
    def beta(self) -> Tensor:
        return self.gamma @ self.scaling.whiten

    @cached_property
    def beta_covariance(self) -> Tensor:
        product = self.scaling.whiten.T @ self.gamma_covariance @ self.scaling.whiten
        return (product + product.T) / 2

    @cached_property
    def cluster_count(self) -> int | None:
        return None if self.sample.clusters is None else int(self.sample.clusters.max()) + 1

    @property
    def parameter_count(self) -> float:
        """Cutpoints plus coefficients; a ridge makes each coefficient count for less than one."""
        penalty = self.problem.penalty
        shrunk = 0.0 if penalty is None else float((self.inverse_schur * penalty).sum())
        return len(self.levels) - 1 + len(self.gamma) - shrunk

    def training_predictors(self) -> Tensor:
        """(n, p) on their own scale, in sorted order."""
        return self.problem.Z.T @ self.scaling.column_directions().T + self.scaling.centre
