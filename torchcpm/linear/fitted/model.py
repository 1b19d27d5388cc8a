"""Everything that a linear fit knows, from which all inference is computed."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.design import Design, FormulaDesign
from torchcpm.linear.design.quartiles import summarise
from torchcpm.linear.design.whitening import Scaling
from torchcpm.linear.fitted.baselines import Baseline, Strata
from torchcpm.linear.fitted.covariance import Covariance, Curvature, Factored, ModelBased
from torchcpm.linear.fitted.digest import Digest
from torchcpm.linear.fitted.groupings import Grouping
from torchcpm.linear.fitted.mixed_covariance import MixedCovariance
from torchcpm.linear.fitted.parts import Part
from torchcpm.linear.fitted.sandwich import Sandwich, Scores
from torchcpm.linear.fitted.stored_covariance import restored
from torchcpm.linear.solver.mixed.posterior import Posterior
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
        table: A formula's predictors, as the data had them.
        strata: Each row's stratum, in the original order.
        columns: The columns that held the ``weights`` and the ``cluster``.
        gaps: How many rows lacked a value in each column that lost any.
        reading: How the data's file was read.
    """

    order: Tensor
    index: pd.Index
    censoring: Tensor | None
    clusters: Tensor | None
    dropped: int
    labels: list[Any] | None
    offset_column: str | None
    table: pd.DataFrame | None = None
    strata: Tensor | None = None
    columns: dict[str, str] = field(default_factory=dict)
    gaps: dict[str, int] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)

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
        jackknife: The deviations of gamma and the cutpoints, if they give the covariance.
        digest: In a fit without its rows, what is still known of them.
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
    jackknife: tuple[Tensor, Tensor] | None = None
    digest: Digest | None = None

    def require_rows(self, what: str, remedy: str = "Use the fit that has them.") -> None:
        if self.digest is not None:
            raise ValueError(
                f"{what} needs the rows that were fitted, and this fit was saved without them or "
                f"made across processes. {remedy}"
            )

    @property
    def rows(self) -> int:
        return len(self.problem) if self.digest is None else self.digest.rows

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
        if self.digest is not None and self.digest.covariance is not None:
            return restored(self.digest.covariance, self.problem)
        if self.groupings:
            return MixedCovariance.at(self.problem, self.solution, self.inverse_schur)
        if self.jackknife is not None:
            return Factored(*self.jackknife)
        return self._sandwich(self.sample.clusters) if self.robust else ModelBased(self.curvature)

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature.at(self.problem, self.solution.point, self.inverse_schur)

    def _sandwich(self, clusters: Tensor | None) -> Sandwich:
        return Sandwich(self.curvature, Scores.at(self.problem, self.solution.point, clusters))

    @property
    def weighted(self) -> bool:
        return self.problem.weights is not None

    @property
    def df(self) -> float:
        """Of the t distribution that intervals and tests refer to."""
        if self.digest is not None:
            return self.digest.df
        return math.inf if self.jackknife is None else len(self.jackknife[0]) - 1

    @cached_property
    def band_covariance(self) -> Covariance:
        """One whose draws have the estimates' correlations."""
        assert self.covariance is not None
        if self.digest is not None:
            own = self.digest.band_covariance
            return self.covariance if own is None else restored(own, self.problem)
        if self.robust or self.problem.window is None or self.curvature.system.bridges is None:
            return self.covariance
        # Windows take information away, which a draw made of the rows' own cannot.
        return self._sandwich(None)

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

    def unit(self, gamma: Tensor) -> Tensor:
        """One unit of the solver's eta, in the model's own; it is 1 unless there is a scale."""
        if "scale" not in self.further:
            return self.gamma.new_ones(())
        return (self.scale_centre @ gamma[self.spans["scale"]]).exp()

    @property
    def designs(self) -> list[Design]:
        """Each part's, and those of any random slopes."""
        slopes = [d for each in self.groupings for _, d in each.terms if d is not None]
        return [*(part.design for part in self.parts.values()), *slopes]

    @cached_property
    def posterior(self) -> Posterior:
        self.require_rows("A group's own effect", "Predict for the population or a typical group.")
        return Posterior(self.problem, self.solution.point)

    @cached_property
    def coefficients(self) -> tuple[Tensor, Tensor]:
        """Every part's coefficients for its raw columns, and their Jacobian in gamma."""
        jacobian = torch.block_diag(*(part.to_coefficients() for part in self.parts.values()))
        jacobian = pad(jacobian, (0, len(self.gamma) - len(jacobian)))
        values = jacobian @ self.gamma
        if "scale" in self.further:
            scale, others = self.spans["scale"], slice(self.spans["scale"].start)
            values[others] *= self.unit(self.gamma)
            jacobian[others] *= self.unit(self.gamma)
            jacobian[others, scale] = values[others, None] * self.scale_centre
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
        if self.digest is not None:
            return self.digest.cluster_count
        return None if self.sample.clusters is None else int(self.sample.clusters.max()) + 1

    @property
    def parameter_count(self) -> float:
        """Cutpoints plus coefficients; a ridge makes each coefficient count for less than one."""
        if self.digest is not None:
            return self.digest.parameter_count
        penalty = self.problem.penalty
        shrunk = 0.0 if penalty is None else float((self.inverse_schur * penalty).sum())
        segments = 1 if self.problem.edges is None else len(self.problem.edges) - 1
        return len(self.levels) - segments + len(self.gamma) - shrunk

    @cached_property
    def summaries(self) -> dict[str, list[Any]]:
        """Each predictor's median or mode, then if numeric its extremes and quartiles."""
        if self.digest is not None and self.digest.summaries is not None:
            return self.digest.summaries
        self.require_rows("A predictor's typical value", "Give every predictor's value.")
        weights, found = self.problem.weights, {}
        counts = None if weights is None else self.sample.unsorted(weights).cpu().numpy()
        for design in self.designs:
            if isinstance(design, FormulaDesign) and design.variables:
                found.update(design.summaries or design.summarised(self.predictor_table(), counts))
        if isinstance(self.design, FormulaDesign):
            return found
        return {name: summarise(column, counts) for name, column in self.predictor_table().items()}

    def predictor_table(self) -> pd.DataFrame:
        """The variables of the rows that were fitted, in their original order."""
        self.require_rows("An average over the fit's own rows", "Pass others as data=.")
        if isinstance(self.design, FormulaDesign):
            if self.sample.table is None:
                raise ValueError(
                    "This fit was saved before fits kept their rows' variables. Pass the table as "
                    "data=, or refit."
                )
            return self.sample.table
        columns = {}
        for kind, part in self.parts.items():
            X = self.sample.unsorted(self.training_predictors(kind).T) if kind != "varying" else ()
            for name, x in zip(part.design.names, X, strict=False):
                # Undoing the whitening leaves rounding error on equal values.
                digits = 12 - math.floor(math.log10(float(x.abs().max())))
                columns[name] = x.cpu().numpy().round(digits) + 0.0
        return pd.DataFrame(columns, self.sample.index)

    def training_predictors(self, part: str = "location") -> Tensor:
        """(n, p) on their own scale, in sorted order."""
        self.require_rows("The fit's own design", "Pass new rows.")
        scaling = self.parts[part].scaling
        return self.columns_of(part).T @ scaling.column_directions().T + scaling.centre
