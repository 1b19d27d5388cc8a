"""The rows that an average runs over, and the error that comes from having sampled them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchcpm.inputs.arrays import are_whole, as_cells, as_weights
from torchcpm.inputs.messages import listed, warn
from torchcpm.io import columns as cols
from torchcpm.linear.design import ColumnDesign
from torchcpm.linear.design.rows import numbered
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.gradient import Gradient
from torchcpm.linear.inference.new_rows import NewRows, read_rows, require_known_arguments
from torchcpm.linear.uncertainty.resampling import outermost
from torchcpm.linear.uncertainty.sandwich import Units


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
    def read(cls, model: Model, data: Any, given: Mapping[str, Any]) -> "Population":
        everywhere = (
            "weights",
            "cluster",
            "offset",
            "strata",
            "scale",
            "nominal",
            "random",
            "groups",
        )
        require_known_arguments(model, given, everywhere)
        given = {name: value for name, value in given.items() if value is not None}
        if given.get("random") == "group" or "groups" in given:
            raise ValueError("An average takes random='population' or 'typical', not own groups.")
        if data is not None:
            return of_data(model, data, given)
        if stray := [name for name in given if name != "random"]:
            raise ValueError(f"{listed(stray)} is for data=. The fitted rows keep their own.")
        return _of_fit(model, given)

    @property
    def shares(self) -> Tensor:
        return self.weights / self.weights.sum()

    def rows(self, values: Mapping[str, Any] | None, name: str) -> NewRows:
        """The rows, with some predictors set to one value for all."""
        values = _single_values(values, name)
        _require_settable(self, values, name)
        arguments = dict(self.arguments)
        offset = arguments.pop("offset", None)
        offset = values.get(self.model.sample.offset_column or "", offset)
        table = self.table.copy(deep=False)
        for column, value in values.items():
            table[column] = value
        return read_rows(self.model, table, offset, arguments, "data")

    def covariance(self, gradient: Gradient, by_row: Tensor) -> Tensor:
        """(m, m), of averages of ``by_row`` (m, n): from the fit's error and the rows' sampling."""
        uncertainty, shares = self.model.uncertainty, self.shares
        parts = (by_row - (by_row @ shares)[:, None]) * shares
        totals = [Units.of(len(shares), codes).total(parts) for codes in self.clusters]
        totals = totals or [parts / (self.weights.sqrt() if self.copied else 1)]
        if self.fitted:
            return uncertainty.of_own_average(gradient, totals, shares)
        return sum((each @ each.T for each in totals), uncertainty.covariance(gradient))


def _of_fit(model: Model, arguments: dict[str, Any]) -> Population:
    problem, sample, table = model.problem, model.sample, model.predictor_table()
    for column, labels in model.baselines.variables.items():
        if sample.strata is None:
            raise ValueError("This fit was saved without its rows' strata. Pass data=, or refit.")
        choices = pd.Series(labels, dtype=object).to_numpy()
        table = table.assign(**{column: choices[sample.strata.cpu().numpy()]})
    if problem.offset is not None:
        arguments["offset"] = problem.offset + model.offset_centre
    if any(problem.truncated_rows()):
        warn(
            "truncation: this averages over the fitted rows, as if each had been followed from "
            "the start. But rows were seen only if their outcome fell in their window, so they "
            "are no sample of the population, and a person with several rows counts several "
            "times. For the population's answer, pass a sample of its predictors as data=."
        )
    return Population(
        model=model,
        table=table.iloc[sample.order.cpu().numpy()],
        arguments=arguments,
        weights=problem.row_weights,
        copied=model.uncertainty.weights_are_copies,
        clusters=outermost(model.uncertainty.sampled_groups),
        fitted=True,
    )


def of_data(model: Model, data: Any, given: dict[str, Any]) -> Population:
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

    weights = column("weights", model.problem.weights is not None)
    weights = as_weights(
        np.ones(len(table)) if weights is None else weights, len(table), model.device
    )
    within = None if "cluster" in given else model.sample.columns.get("cluster within")
    if within is not None and model.sample.columns.get("cluster") in table.columns:
        cols.require_columns(table, [within], "data")
    labels = [column("cluster", model.uncertainty.cluster_count is not None)]
    if within is not None and labels[0] is not None:
        labels = [table.groupby([within, labels[0]], dropna=False, observed=True).ngroup()]
    elif labels[0] is None:
        known = [each for each in model.parts.grouping_columns if set(each) <= set(table.columns)]
        labels = [table.groupby(each, dropna=False, observed=True).ngroup() for each in known]
    codes = [numbered(each, "cluster", len(table), None, model.device)[0] for each in labels]
    if any(not each.any() for each in codes) and len(table) > 1:
        warn("data has one cluster, so the error of having sampled its rows is left out.")
    return Population(
        model=model,
        table=table,
        arguments=given,
        weights=weights,
        copied=are_whole(weights) and "survey" not in model.features,
        clusters=outermost(codes),
        fitted=False,
    )


def _as_table(model: Model, data: Any, given: dict[str, Any]) -> pd.DataFrame:
    """One table, into which any arrays of a fit to arrays are moved."""
    design = model.parts.location.design
    if not isinstance(design, ColumnDesign):
        table = cols.as_frame(data, "data")
    elif cols.is_table(data) and design.named:
        table = cols.as_frame(data, "data").rename(columns=str)
    else:
        table = pd.DataFrame(design.matrix(data, "data").cpu().numpy(), columns=design.names)
        if cols.is_table(data):
            table = table.join(
                cols.as_frame(data, "data").reset_index(drop=True), rsuffix=" as given"
            )
    for part in model.parts.fixed:
        if part.name in given and isinstance(part.design, ColumnDesign):
            matrix = part.design.matrix(given.pop(part.name), part.name).expand(len(table), -1)
            table = table.assign(
                **dict(zip(part.design.names, matrix.cpu().numpy().T, strict=True))
            )
    for column in model.baselines.variables if "strata" in given else ():
        strata = np.broadcast_to(as_cells(given.pop("strata")).reshape(-1), len(table))
        table = table.assign(**{column: strata})
    return table


def _single_values(values: Any, name: str) -> dict[str, Any]:
    table = cols.as_frame({} if values is None else values, name)
    if len(table) != 1:
        raise ValueError(f"{name} must give each predictor one value, as in {{'arm': 1}}.")
    return {str(column): table[column].iloc[0] for column in table}


def _require_settable(population: Population, values: dict[str, Any], name: str) -> None:
    model, table = population.model, population.table
    known, strata = list(model.parts.variables), list(model.baselines.variables)
    if unknown := [k for k in values if k not in (*known, *strata, model.sample.offset_column)]:
        raise ValueError(
            f"{name}: {listed(unknown)} is not a predictor. Use {listed([*known, *strata], 20)}."
        )
    if isinstance(model.parts.location.design, ColumnDesign):
        for column in (k for k in values if k in known and k in table):
            twins = [
                k
                for k in known
                if k not in values and k in table and np.allclose(table[k], table[column], 1e-9, 0)
            ]
            if twins and table[column].nunique() > 1:
                raise ValueError(f"{name} sets {column!r} but not its copy {twins[0]!r}. Set both.")
