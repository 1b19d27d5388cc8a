"""Random effects as a part: a shift for a known group, and a variance for the rest."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.arrays import as_cells
from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
from torchcpm.linear.design import Design
from torchcpm.linear.design.rows import label_positions
from torchcpm.linear.design.sources import Source
from torchcpm.linear.index import Effects, GroupErrors, RowValues
from torchcpm.linear.intervals import p_text
from torchcpm.linear.parts.groupings import Grouping, group_numbers, learn_groupings
from torchcpm.linear.parts.part import Coefficients, Part, Request
from torchcpm.linear.parts.variance_components import VarianceComponents
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.problem import Problem
from torchcpm.linear.solver.random_effects import Factor, RandomEffects

KINDS = ("population", "typical", "group")


class RandomPredictors(NamedTuple):
    """For each factor, the rows' whitened ``columns`` (d, n) and their groups' numbers (n,).

    With ``known``, those are the fit's own groups, or -1 for one that it has not seen. Otherwise
    they only say which rows share a group, and a prediction is the population's.
    """

    columns: list[Tensor]
    codes: list[Tensor]
    known: bool = False


@dataclass(frozen=True, eq=False)
class Random(Part):
    """``nodes`` is the quadrature that was asked for, or 0 if the fit chooses."""

    groupings: tuple[Grouping, ...]
    nodes: int

    name = "random"
    feature = "random effects"
    arguments = ("random", "groups")
    heading = "Random effects:"
    qualifier = ", within a group"

    @classmethod
    def learn(
        cls, source: Source, order: Tensor, problem: Problem, nodes: int
    ) -> tuple["Random", RandomPredictors]:
        groupings, factors = learn_groupings(source, order, problem, nodes)
        return cls(sum(problem.sizes), groupings, nodes), _predictors_of(factors)

    @property
    def size(self) -> int:
        return sum(each.entries.shape[1] for each in self.groupings)

    @property
    def designs(self) -> list[Design]:
        return [design for each in self.groupings for _, design in each.terms if design]

    @property
    def optional_columns(self) -> dict[str, list[Any]]:
        pairs = (zip(each.columns, each.labels, strict=True) for each in self.groupings)
        return {column: labels for each in pairs for column, labels in each}

    @property
    def grouping_columns(self) -> list[list[str]]:
        return [each.columns for each in self.groupings]

    def read(self, request: Request) -> RandomPredictors | None:
        """None for a typical group, whose effects are zero."""
        given = request.arguments
        kind = given.get("random", "group" if "groups" in given else "population")
        if kind not in KINDS or ("groups" in given and kind != "group"):
            raise ValueError(f"random is {kind!r}. Use {listed(KINDS)}; groups= needs 'group'.")
        if kind == "typical":
            return None
        columns = self._columns(request)
        if kind == "population":
            return RandomPredictors(columns, [])
        codes = [_fitted_groups(each, _groups(each, request)) for each in self.groupings]
        return RandomPredictors(columns, [each.to(request.device) for each in codes], known=True)

    def read_for_refit(self, request: Request) -> RandomPredictors:
        tables = [_groups(each, request) for each in self.groupings]
        for table in tables:
            cols.require_complete(table, request.name)
        codes = [torch.from_numpy(group_numbers(each)[0]).to(request.device) for each in tables]
        columns = [each.expand(-1, len(codes[0])) for each in self._columns(request)]
        return RandomPredictors(columns, codes)

    def _columns(self, request: Request) -> list[Tensor]:
        found = []
        for number, grouping in enumerate(self.groupings):
            raw = []
            for term, (intercept, design) in enumerate(grouping.terms):
                raw.append(grouping.whiten.new_ones(int(intercept), 1))
                raw += [request.matrix(design, f"slopes {number} {term}").T] if design else []
            rows = torch.broadcast_shapes(*(each.shape[1:] for each in raw))
            found.append(grouping.whiten @ torch.cat([each.expand(-1, *rows) for each in raw]))
        return found

    def predictors_in(self, problem: Problem) -> RandomPredictors:
        assert problem.random is not None
        return _predictors_of(problem.random.factors)

    def taken(self, predictors: RandomPredictors, rows: Tensor) -> RandomPredictors:
        columns = [each[:, rows] for each in predictors.columns]
        return RandomPredictors(columns, [each[rows] for each in predictors.codes])

    def added_to(self, problem: Problem, predictors: RandomPredictors) -> Problem:
        factors = (
            Factor(codes=codes, groups=int(codes.max()) + 1, columns=columns, entries=each.entries)
            for each, columns, codes in zip(self.groupings, *predictors[:2], strict=True)
        )
        return replace(problem, random=RandomEffects(tuple(factors), self.nodes))

    def recalibrated(
        self, problem: Problem, predictors: RandomPredictors, gamma: Tensor
    ) -> Problem:
        return self.added_to(problem, predictors)

    def effect_at_origin(self, maximum: Maximum, centred: bool) -> Effects:
        return self.effect(None, maximum)

    def effect(self, predictors: RandomPredictors | None, maximum: Maximum) -> Effects:
        if predictors is None:
            return Effects.of_shift(maximum.gamma.new_zeros(1))
        lengths = {each.shape[-1] for each in (*predictors.columns, *predictors.codes)}
        if len(lengths - {1}) > 1:
            raise ValueError("groups and the rows differ in their number. Pass as many, or one.")
        rows = min(lengths - {1}, default=1)
        columns = [each.expand(-1, rows) for each in predictors.columns]
        if not predictors.known:
            variance = self._variance(columns, maximum)
            return Effects.of_shift(torch.zeros_like(variance.value), variance=variance)
        codes = [each.expand(rows) for each in predictors.codes]
        pairs = list(zip(columns, codes, strict=True))
        shift, errors = self.group_shift(
            [own * (code >= 0) for own, code in pairs],
            [code.clamp(min=0) for code in codes],
            maximum,
        )
        variance = self._variance([own * (code < 0) for own, code in pairs], maximum)
        return Effects(shift, variance=variance, group_errors=errors)

    def _variance(self, columns: list[Tensor], maximum: Maximum) -> RowValues:
        assert maximum.problem.random is not None
        loadings = maximum.problem.random.loadings(maximum.gamma, columns)
        jacobian = pad(2 * self._by_entry(columns, loadings), (self.start, 0))
        return RowValues(loadings.square().sum(0), jacobian)

    def group_shift(
        self, columns: list[Tensor], codes: list[Tensor], maximum: Maximum
    ) -> tuple[RowValues, GroupErrors]:
        """At the groups' modes. The Jacobian goes on to ``MixedCovariance``'s auxiliary errors."""
        random, posterior = maximum.problem.random, maximum.posterior
        assert random is not None
        loadings, places = random.loadings(maximum.gamma, columns), random.places(codes)
        xi = posterior.mode[places]
        jacobian = (loadings[..., None] * posterior.slopes[places]).sum(0)
        jacobian[:, self.span] += self._by_entry(columns, xi)
        own, shared, unit = posterior.curvature.whitened(loadings, places)
        error = torch.cat([own, shared], 1).norm(dim=1, keepdim=True)
        shift = RowValues((loadings * xi).sum(0), torch.cat([jacobian, pad(error, (0, 1))], 1))
        return shift, GroupErrors(own=own, shared=shared, group=codes[0], unit=unit)

    def _by_entry(self, columns: list[Tensor], values: Tensor) -> Tensor:
        """(n, size): for each entry of a root, its row's column times its column's value."""
        parts = zip(self.groupings, columns, values.split([len(c) for c in columns]), strict=True)
        return torch.cat([own[g.entries[0]] * value[g.entries[1]] for g, own, value in parts]).T

    def components(self, maximum: Maximum, coefficients: Coefficients) -> VarianceComponents:
        return VarianceComponents(self.groupings, maximum, coefficients.unit_direction)

    def table(self, maximum: Maximum, coefficients: Coefficients, level: float) -> pd.DataFrame:
        return self.components(maximum, coefficients).table(level)

    def facts(self, maximum: Maximum) -> dict[str, str]:
        solution = maximum.solution
        method = f"adaptive Gauss-Hermite quadrature, {solution.nodes} nodes"
        if solution.nodes == 1:
            method = "Laplace's approximation, which is biased in small groups"
        return {
            "Groups": ", ".join(f"{len(g.labels[0]):,} by {g.name}" for g in self.groupings),
            "Integration": method + ("" if solution.settled else ", which were NOT ENOUGH"),
        }

    def notes(
        self, maximum: Maximum, coefficients: Coefficients, level: float, tests: bool
    ) -> list[str]:
        if not maximum.solution.converged:
            return []
        components, lines = self.components(maximum, coefficients), []
        if components.table(level)["se"].isna().any():
            lines.append(
                "An estimate with no error is on its boundary, which is an ordinary result."
            )
        if not components.why_no_intraclass():
            lines += [
                f"Intraclass correlation of {name}: {share:.3f} ({lower:.3f} to {upper:.3f})"
                for name, (share, _, lower, upper) in components.intraclass(level).iterrows()
            ]
        if tests:
            chi2, _, p = components.test_against([])
            lines.append(
                f"Likelihood ratio against none: chi2 {chi2:.2f}, p {p_text(p)} (one-sided)"
            )
        return lines

    def cautions(self, maximum: Maximum) -> list[str]:
        if maximum.solution.settled:
            return []
        return [
            f"quadrature: the estimates still moved at {maximum.solution.nodes} nodes, the most "
            "allowed at this size, so they are approximate. That happens under cauchit, with many "
            "random slopes, or if most groups' outcomes are all alike."
        ]

    def why_no_maximum(self, maximum: Maximum, texts: list[str]) -> str | None:
        if not maximum.gamma[self.span].any():
            return None
        return (
            "The fit with random effects did not converge, so there are no standard errors. A "
            "variance grows without limit if each group's outcomes are all alike. Otherwise, drop "
            "a random term, or try another link: under cauchit a group can have several modes."
        )

    def without_rows(self) -> "Random":
        unlabelled = (each._replace(labels=[[] for _ in each.labels]) for each in self.groupings)
        return replace(self, groupings=tuple(unlabelled))


def _predictors_of(factors: tuple[Factor, ...]) -> RandomPredictors:
    return RandomPredictors([each.columns for each in factors], [each.codes for each in factors])


def _groups(grouping: Grouping, request: Request) -> pd.DataFrame:
    """The columns that name the rows' groups."""
    if "groups" in request.arguments and len(grouping.columns) == 1:
        return pd.DataFrame(
            {grouping.columns[0]: as_cells(request.arguments["groups"]).reshape(-1)}
        )
    if not request.has_names:
        raise ValueError(
            f"{request.name} lacks the rows' groups. Pass them as groups=, or in a table."
        )
    frame = cols.as_frame(request.new, request.name)
    cols.require_columns(frame, grouping.columns, request.name)
    return frame[grouping.columns]


def _fitted_groups(grouping: Grouping, table: pd.DataFrame) -> Tensor:
    """Each row's group, or -1 for one that the fit has not seen."""
    known, asked = [], []
    for (_, column), labels in zip(table.items(), grouping.labels, strict=True):
        codes, distinct = pd.factorize(pd.Series(labels, dtype=object))
        known.append(codes)
        asked.append(label_positions(column, list(distinct)))
    found = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(asked))
    return torch.from_numpy(found.astype(np.int64))
