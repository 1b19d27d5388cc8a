"""Everything that a linear fit knows, from which all inference is computed."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.design import Design
from torchcpm.linear.design.whitening import Scaling
from torchcpm.linear.fitted.baselines import Baseline, Strata
from torchcpm.linear.fitted.covariance import Covariance, ModelBased, Sandwich
from torchcpm.linear.fitted.groupings import Grouping
from torchcpm.linear.fitted.mixed_covariance import MixedCovariance
from torchcpm.linear.fitted.parts import Part
from torchcpm.linear.mixed.posterior import Posterior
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
    """``levels`` and ``starts`` describe the cells with mass; ``candidates`` has every cell.

    Attributes:
        design, scaling: The location's. ``further`` has the other parts, in the solver's order.
        bin_means: If ``max_levels`` binned the outcome, the mean of each level's rows.
        groupings: What describes each of the problem's random factors.
    """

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
    further: dict[str, Part] = field(default_factory=dict)
    strata: Strata | None = None
    bin_means: Tensor | None = None
    groupings: tuple[Grouping, ...] = ()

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
        if self.groupings:
            return MixedCovariance(self.problem, self.solution, self.inverse_schur)
        arguments = self.problem, self.solution.point, self.inverse_schur
        return Sandwich(*arguments, self.sample.clusters) if self.robust else ModelBased(*arguments)

    @cached_property
    def band_covariance(self) -> Covariance:
        """One whose draws have the estimates' correlations."""
        assert self.covariance is not None
        if self.robust or self.problem.window is None or self.covariance.system.bridges is None:
            return self.covariance
        # Windows take information away, which a draw made of the rows' own cannot.
        return Sandwich(self.problem, self.solution.point, self.inverse_schur, None)

    @property
    def gamma_covariance(self) -> Tensor:
        if self.robust and self.covariance is not None:
            return self.covariance.gamma
        return self.inverse_schur

    @cached_property
    def parts(self) -> dict[str, Part]:
        return {"location": Part.plain(self.design, self.scaling), **self.further}

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each part's coefficients lie in gamma."""
        stops = accumulate(self.problem.sizes)
        sizes = zip(self.parts, self.problem.sizes, stops, strict=False)
        return {name: slice(stop - size, stop) for name, size, stop in sizes}

    @property
    def scale_centre(self) -> Tensor:
        """The solver's scale is 1 at its predictors' centre, and the model's where they are 0."""
        part = self.further["scale"]
        return -part.whitened(torch.zeros_like(part.scaling.centre)[None])[0]

    @property
    def designs(self) -> list[Design]:
        """Each part's, and those of any random slopes."""
        slopes = [d for each in self.groupings for _, d in each.terms if d is not None]
        return [*(part.design for part in self.parts.values()), *slopes]

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.problem, self.solution.point)

    @cached_property
    def coefficients(self) -> tuple[Tensor, Tensor]:
        """Every part's coefficients for its raw columns, and their Jacobian in gamma."""
        jacobian = torch.block_diag(*(part.to_coefficients() for part in self.parts.values()))
        jacobian = pad(jacobian, (0, len(self.gamma) - len(jacobian)))
        values = jacobian @ self.gamma
        if "scale" in self.further:
            scale, others = self.spans["scale"], slice(self.spans["scale"].start)
            centre = self.scale_centre
            factor = (centre @ self.gamma[scale]).exp()
            values[others] *= factor
            jacobian[others] *= factor
            jacobian[others, scale] = values[others, None] * centre
        return values, jacobian

    @cached_property
    def coefficient_covariance(self) -> Tensor:
        jacobian = self.coefficients[1]
        product = jacobian @ self.gamma_covariance @ jacobian.T
        return (product + product.T) / 2

    @property
    def beta(self) -> Tensor:
        return self.coefficients[0][self.spans["location"]]

    @property
    def beta_covariance(self) -> Tensor:
        return self.coefficient_covariance[self.spans["location"], self.spans["location"]]

    @property
    def names(self) -> list[str]:
        """Every coefficient's, marked with its part."""
        marks = {name: "" if name == "location" else f"{name}: " for name in self.parts}
        return [marks[kind] + name for kind, part in self.parts.items() for name in part.names]

    @property
    def strata_labels(self) -> list[Any] | None:
        return None if self.strata is None else self.strata.labels

    def baseline(self, stratum: int = 0) -> Baseline:
        if self.strata is None:
            return Baseline(self.levels, self.starts, 0)
        return self.strata.baseline(stratum, self.levels, self.starts, self.problem.segments.edges)

    def columns_of(self, part: str) -> Tensor:
        """A part's whitened predictors (q, n), in sorted order."""
        if part in ("location", "scale"):
            return (
                self.problem.Z if part == "location" or self.problem.U is None else self.problem.U
            )
        return self.problem.shapes[list(self.further).index(part)].columns

    @cached_property
    def cluster_count(self) -> int | None:
        return None if self.sample.clusters is None else int(self.sample.clusters.max()) + 1

    @property
    def parameter_count(self) -> float:
        """Cutpoints plus coefficients; a ridge makes each coefficient count for less than one."""
        penalty = self.problem.penalty
        shrunk = 0.0 if penalty is None else float((self.inverse_schur * penalty).sum())
        segments = 1 if self.problem.edges is None else len(self.problem.edges) - 1
        return len(self.levels) - segments + len(self.gamma) - shrunk

    def training_predictors(self, part: str = "location") -> Tensor:
        """(n, p) on their own scale, in sorted order."""
        scaling = self.parts[part].scaling
        return self.columns_of(part).T @ scaling.column_directions().T + scaling.centre
