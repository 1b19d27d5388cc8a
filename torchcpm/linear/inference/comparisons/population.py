"""The rows that an average runs over, and the error that comes from having sampled them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import are_whole, as_cells, as_weights
from torchcpm.inputs.foreign import as_pandas
from torchcpm.inputs.messages import listed, warn
from torchcpm.io import columns as cols
from torchcpm.linear.design import ColumnDesign
from torchcpm.linear.design.rows import numbered
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.gradient import Gradient
from torchcpm.linear.index import EVERY, Rows
from torchcpm.linear.inference.comparisons.mixture import Mixture
from torchcpm.linear.inference.new_rows import NewRows, read_rows, require_known_arguments
from torchcpm.linear.uncertainty.resampling import outermost
from torchcpm.linear.uncertainty.sandwich import Units

_MOST_GROUPS = 1000


class Population(NamedTuple):
    """Attributes:
    arguments: What a prediction needs beside the table.
    weights: (n,); each row's copies if ``copied``, and otherwise its sampling weight.
    clusters: Each way in which the rows were sampled in groups: (n,) numbers.
    fitted: Whether these are the fit's own rows, in its sorted order.
    members: The rows that are averaged. The others still count in how those were sampled.
    """

    model: Model
    table: pd.DataFrame
    arguments: dict[str, Any]
    weights: Tensor
    copied: bool
    clusters: list[Tensor]
    fitted: bool
    members: Rows = EVERY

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
        """Of the members."""
        weights = self.weights[self.members]
        return weights / weights.sum()

    def rows(self, values: Mapping[str, Any] | None, name: str) -> NewRows:
        """All the rows, with some predictors set to one value."""
        values = _single_values(values, name)
        _require_settable(self, values, name)
        arguments = dict(self.arguments)
        offset = arguments.pop("offset", None)
        offset = values.get(self.model.sample.offset_column or "", offset)
        table = self.table.copy(deep=False)
        for column, value in values.items():
            table[column] = value
        return read_rows(self.model, table, offset, arguments, "data")

    def with_values(self, predictor: str, values: np.ndarray) -> "Population":
        """With other values of a numeric predictor, and of the offset if that is its column."""
        arguments = dict(self.arguments)
        if self.fitted and predictor == self.model.sample.offset_column:
            arguments["offset"] = values
        return self._replace(table=self.table.assign(**{predictor: values}), arguments=arguments)

    def mixture(self, rows: NewRows) -> Mixture:
        """Of the members, among all the ``rows``."""
        return Mixture(self.model, rows.take(self.members), self.shares)

    def groups(self, by: Any) -> list["Group"]:
        """Without ``by``, one that has no name."""
        if by is None:
            return [Group(pd.DataFrame(index=[0]), self)]
        labels = self._labels(by)
        numbers = _combined([each for _, each in labels.items()])
        if (count := numbers.nunique()) > _MOST_GROUPS:
            raise ValueError(f"by makes {count:,} groups. Bin a number first, as with pd.cut.")
        found = []
        for members in numbers.groupby(numbers).indices.values():
            own = self._replace(members=torch.tensor(members, device=self.model.device))
            if own.weights[own.members].any():
                found.append(Group(labels.iloc[members[:1]].reset_index(drop=True), own))
        return found

    def by_group(self, by: Any, answer: Callable[["Population"], pd.DataFrame]) -> pd.DataFrame:
        tables = [group.named(answer(group.population)) for group in self.groups(by)]
        return pd.concat(tables, ignore_index=True)

    def covariance(self, gradient: Gradient, by_row: Tensor) -> Tensor:
        """(m, m), of averages of the members' ``by_row`` (m, n): from the fit and the sampling."""
        uncertainty, shares = self.model.uncertainty, torch.zeros_like(self.weights)
        shares[self.members] = self.shares
        parts = by_row.new_zeros(len(by_row), len(shares))
        parts[:, self.members] = (by_row - (by_row @ self.shares)[:, None]) * self.shares
        totals = [Units.of(len(shares), codes).total(parts) for codes in self.clusters]
        copies = self.weights.clamp(min=1) if self.copied else parts.new_ones(())
        totals = totals or [parts / copies.sqrt()]
        if self.fitted:
            return uncertainty.of_own_average(gradient, totals, shares)
        return sum((each @ each.T for each in totals), uncertainty.covariance(gradient))

    def _labels(self, by: Any) -> pd.DataFrame:
        """The columns that ``by`` names or holds, for the table's rows."""
        listing = isinstance(by, list) and 0 < len(by) < len(self.table)
        columns = [self._label_column(each) for each in (by if listing else [by])]
        if len({each.name for each in columns}) < len(columns):
            raise ValueError(
                f"by has the columns {listed(each.name for each in columns)}, and each needs a "
                "name of its own. Pass Series, and rename them."
            )
        return pd.DataFrame({each.name: each.reset_index(drop=True) for each in columns})

    def _label_column(self, by: Any) -> pd.Series:
        if isinstance(by, str) and self.fitted and by not in self.table:
            raise ValueError(
                f"by: the fit keeps only its predictors, {listed(self.table)}. For another "
                f"column, pass data[{by!r}]."
            )
        if isinstance(by, str):
            cols.require_columns(self.table, [by], "data")
            return self.table[by]
        by, sample = as_pandas(by), self.model.sample
        index = sample.index if self.fitted else self.table.index
        name = getattr(by, "name", None)
        if not (isinstance(by, pd.Series) and len(by) != len(index)):
            by = self._in_order(by, index)
        elif self._knows_labels(by) and by.index.is_unique and index.isin(by.index).all():
            by = by.loc[index]
        else:
            raise ValueError(_unmatched(len(by), len(index)))
        by = by.iloc[sample.order.cpu().numpy()] if self.fitted else by
        return by.rename("group" if name is None else name)

    def _in_order(self, by: Any, index: pd.Index) -> pd.Series:
        cols.shared_index(**{"the rows": pd.DataFrame(index=index), "by": by})
        if not isinstance(by, pd.Series):
            by = pd.Series(as_cells(by).reshape(-1)).infer_objects()
        if len(by) != len(index):
            raise ValueError(_unmatched(len(by), len(index)))
        return pd.Series(by)

    def _knows_labels(self, by: pd.Series) -> bool:
        """Rows that came as a bare array are labelled by their positions."""
        design = self.model.parts.location.design
        is_bare = isinstance(design, ColumnDesign) and not (design.named and self.fitted)
        return not is_bare or by.index.equals(pd.RangeIndex(len(by)))


def _unmatched(given: int, rows: int) -> str:
    return (
        f"by has {given:,} values for {rows:,} rows, and no labels that match them. Pass one for "
        "each row that was used; or a Series from their table, whose labels must be unique."
    )


class Group(NamedTuple):
    """``name`` has one row: the values that the population's members share."""

    name: pd.DataFrame
    population: Population

    def named(self, table: pd.DataFrame) -> pd.DataFrame:
        if shared := [column for column in self.name if column in table]:
            raise ValueError(f"by: the result has its own {listed(shared)}. Rename the column.")
        return self.name.loc[[0] * len(table)].reset_index(drop=True).join(table)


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
        labels = [_combined([table[within], labels[0]])]
    elif labels[0] is None:
        known = [each for each in model.parts.grouping_columns if set(each) <= set(table.columns)]
        labels = [_combined([table[name] for name in each]) for each in known]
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


def _combined(columns: list[pd.Series]) -> pd.Series:
    """Number each row's combination of values, in their order."""
    table = pd.concat([each.reset_index(drop=True) for each in columns], axis=1, ignore_index=True)
    return table.groupby(list(table), dropna=False, observed=True).ngroup()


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
            given_table = cols.as_frame(data, "data")
            others = given_table.loc[:, ~given_table.columns.isin(design.names)]
            table = pd.concat([table, others.reset_index(drop=True)], axis=1)
            table = table.set_axis(given_table.index)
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
