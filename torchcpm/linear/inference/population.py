"""The rows that an average runs over, and the error that comes from having sampled them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import are_whole, as_cells, as_weights
from torchcpm.inputs.messages import listed, warn
from torchcpm.io import columns as cols
from torchcpm.linear.design import ColumnDesign
from torchcpm.linear.design.rows import numbered
from torchcpm.linear.fitted.covariance import Factored
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.fitted.sandwich import Sandwich
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.differences import covariance_of
from torchcpm.linear.inference.queries import Settings


class Estimates(NamedTuple):
    """m estimates, with what each row (m, n) adds, and gradients in the cutpoints and gamma."""

    value: Tensor
    by_row: Tensor
    by_cutpoint: Tensor
    by_gamma: Tensor

    def mixed(self, weights: Tensor, value: Tensor) -> "Estimates":
        """New estimates, whose Jacobian in these is ``weights``."""
        return Estimates(value, *(weights @ each.nan_to_num(0, 0, 0) for each in self[1:]))

    @classmethod
    def joined(cls, *parts: "Estimates") -> "Estimates":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class Population(NamedTuple):
    """Attributes:
    arguments: What a prediction needs beside the table.
    weights: (n,); each row's copies if ``copied``, and otherwise its sampling weight.
    clusters: Each way in which the rows were sampled in groups: (n,) numbers.
    fitted: Whether these are the fit's own rows, in its sorted order.
    """

    model: Model
    table: pd.DataFrame
    arguments: dict[str, Any]
    weights: Tensor
    copied: bool
    clusters: list[Tensor]
    fitted: bool

    @classmethod
    def read(cls, model: Model, data: Any, given: dict[str, Any]) -> "Population":
        given = {name: value for name, value in given.items() if value is not None}
        if given.get("random") == "group" or "groups" in given:
            raise ValueError("An average takes random='population' or 'typical', not own groups.")
        if data is not None:
            return _of_data(model, data, given)
        if stray := [name for name in given if name != "random"]:
            raise ValueError(f"{listed(stray)} is for data=. The fitted rows keep their own.")
        return _of_fit(model, given)

    def rows(self, values: Mapping[str, Any] | None, name: str) -> Settings:
        """The rows, with some predictors set to one value for all."""
        values = _single_values(values, name)
        _require_settable(self, values, name)
        arguments = dict(self.arguments)
        if self.model.sample.offset_column in values:
            arguments["offset"] = values[self.model.sample.offset_column]
        table = self.table.copy(deep=False)
        for column, value in values.items():
            table[column] = value
        return queries.settings(self.model, table, name="data", **arguments)

    def covariance(self, found: Estimates) -> Tensor:
        """(m, m), from the fit's error and from the sampling of the rows."""
        model, shares = self.model, self.weights / self.weights.sum()
        centred = found.by_row - (found.by_row @ shares)[:, None]
        totals = [_totals(centred * shares, codes) for codes in self.clusters]
        if not totals:
            totals = [centred * shares / (self.weights.sqrt() if self.copied else 1)]
        if model.jackknife is not None and self.fitted:
            left = 1 - _totals(shares[None], self.clusters[0])
            totals = [totals[0] / left * (model.df / (model.df + 1)) ** 0.5]
        if self.fitted and isinstance(model.covariance, Sandwich | Factored):
            # A sandwich does not assume that a unit's score is unrelated to its predictors.
            total = totals[0] + model.covariance.influence(found.by_cutpoint, found.by_gamma)
            return total @ total.T
        own = covariance_of(model, found.by_cutpoint, found.by_gamma)
        return sum((each @ each.T for each in totals), own)


def _of_fit(model: Model, arguments: dict[str, Any]) -> Population:
    problem, sample, table = model.problem, model.sample, model.predictor_table()
    if model.strata is not None and model.strata.labels is not None:
        if sample.strata is None:
            raise ValueError("This fit was saved without its rows' strata. Pass data=, or refit.")
        labels = pd.Series(model.strata.labels, dtype=object).to_numpy()
        table = table.assign(**{model.strata.column: labels[sample.strata.cpu().numpy()]})
    if problem.offset is not None:
        arguments["offset"] = problem.offset + model.scaling.offset_centre
    clusters = [] if sample.clusters is None else [sample.clusters]
    if problem.random is not None:
        clusters = _outermost([factor.codes for factor in problem.random.factors])
    weights = problem.Z.new_ones(len(problem)) if problem.weights is None else problem.weights
    copied = problem.counts_rows or not model.robust
    table = table.iloc[sample.order.cpu().numpy()]
    return Population(model, table, arguments, weights, copied, clusters, True)


def _of_data(model: Model, data: Any, given: dict[str, Any]) -> Population:
    table = _as_table(model, data, given)
    if not len(table):
        raise ValueError("data has no rows. Pass those to average over.")
    cols.shared_index(data=data, **given)

    def column(name: str, used: bool) -> Any:
        value = given.pop(name, None)
        if value is None and model.sample.columns.get(name) in table.columns:
            value = model.sample.columns[name]
        if isinstance(value, str):
            cols.require_columns(table, [value], "data")
            return table[value]
        if value is None and used:
            warn(
                f"The fit has {name}, but data has none, so its rows count as equal and "
                f"independent. Pass {name}= to say otherwise."
            )
        return value

    weights = column("weights", model.weighted)
    weights = as_weights(
        np.ones(len(table)) if weights is None else weights, len(table), model.device
    )
    labels = [column("cluster", model.cluster_count is not None)]
    if labels[0] is None:
        known = [
            each.columns for each in model.groupings if set(each.columns) <= set(table.columns)
        ]
        labels = [table.groupby(each, dropna=False, observed=True).ngroup() for each in known]
    codes = [numbered(each, "cluster", len(table), None, model.device)[0] for each in labels]
    if any(not each.any() for each in codes) and len(table) > 1:
        warn("data has one cluster, so the error of having sampled its rows is left out.")
    copied = are_whole(weights)
    return Population(model, table, given, weights, copied, _outermost(codes), False)


def _as_table(model: Model, data: Any, given: dict[str, Any]) -> pd.DataFrame:
    """One table, into which any arrays of a fit to arrays are moved."""
    design = model.design
    if isinstance(design, ColumnDesign) and not (cols.is_table(data) and design.named):
        table = pd.DataFrame(design.matrix(data, "data").cpu().numpy(), columns=design.names)
        table = (
            table.join(cols.as_frame(data, "data").reset_index(drop=True), rsuffix=" as given")
            if cols.is_table(data)
            else table
        )
    else:
        table = cols.as_frame(data, "data")
        table = table.rename(columns=str) if isinstance(design, ColumnDesign) else table
    for name in ("scale", "nominal"):
        if name in given and name in model.parts and isinstance(design, ColumnDesign):
            own = model.parts[name].design
            matrix = own.matrix(given.pop(name), name).expand(len(table), -1).cpu().numpy()
            table = table.assign(**dict(zip(own.names, matrix.T, strict=True)))
    if "strata" in given and model.strata is not None:
        strata = np.broadcast_to(as_cells(given.pop("strata")).reshape(-1), len(table))
        table = table.assign(**{model.strata.column: strata})
    return table


def _single_values(values: Any, name: str) -> dict[str, Any]:
    table = cols.as_frame({} if values is None else values, name)
    if len(table) != 1:
        raise ValueError(f"{name} must give each predictor one value, as in {{'arm': 1}}.")
    return {str(column): table[column].iloc[0] for column in table}


def _require_settable(population: Population, values: dict[str, Any], name: str) -> None:
    model, table = population.model, population.table
    known = list({name: None for design in model.designs for name in design.variables})
    strata = [] if model.strata is None or model.strata.labels is None else [model.strata.column]
    if unknown := [k for k in values if k not in (*known, *strata, model.sample.offset_column)]:
        raise ValueError(
            f"{name}: {listed(unknown)} is not a predictor. Use {listed([*known, *strata], 20)}."
        )
    if isinstance(model.design, ColumnDesign):
        for column in (k for k in values if k in known and k in table):
            twins = [
                k
                for k in known
                if k not in values and k in table and np.allclose(table[k], table[column], 1e-9, 0)
            ]
            if twins and table[column].nunique() > 1:
                raise ValueError(f"{name} sets {column!r} but not its copy {twins[0]!r}. Set both.")


def _outermost(groupings: list[Tensor]) -> list[Tensor]:
    """Those groupings that are nested in no other."""
    kept: list[Tensor] = []
    for codes in sorted(groupings, key=lambda each: int(each.max())):
        size = int(codes.max()) + 1
        if not any(len((outer * size + codes).unique()) == len(codes.unique()) for outer in kept):
            kept.append(codes)
    return kept


def _totals(by_row: Tensor, codes: Tensor) -> Tensor:
    return by_row.new_zeros(len(by_row), int(codes.max()) + 1).index_add_(1, codes, by_row)
