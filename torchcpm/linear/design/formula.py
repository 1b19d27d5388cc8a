"""The design of a fit to a formula. formulaic builds the columns; this holds what it learnt."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from formulaic import ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from torch import Tensor

from torchcpm.arrays import as_tensor, listed
from torchcpm.linear.design.columns import Term
from torchcpm.linear.design.expressions import FUNCTIONS, evaluate, is_python, variables_in
from torchcpm.linear.design.parsing import ParsedFormula, columns_read
from torchcpm.linear.design.rcs import ROW_WEIGHTS
from torchcpm.linear.scaling import require_finite_columns, require_room
from torchcpm.tables import columns as cols

_AS_CATEGORIES = "write C(name) in the formula if they are categories"


@dataclass
class FormulaDesign:
    """Plain data apart from ``context``, so that it can be saved without pickling.

    Attributes:
        variables: Each column read, with its text categories (None if numeric).
        categories: The categories of each categorical factor.
        state: What transforms such as ``rcs`` learnt.
        summaries: Each variable's median or mode, then its least and greatest value if numeric.
    """

    formula: ParsedFormula
    variables: dict[str, list[str] | None]
    categories: dict[str, list[Any]] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    summaries: dict[str, list[Any]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    context: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def learn(
        cls,
        formula: ParsedFormula,
        data: pd.DataFrame,
        weights: np.ndarray | None,
        context: Mapping[str, Any],
    ) -> tuple["FormulaDesign", Tensor]:
        design = cls(formula, {}, context=context)
        marked = design._marked_categorical()
        for name in columns_read(formula.factors, data.columns, {**FUNCTIONS, **context}):
            column = data[name]
            if name in marked and not cols.holds_numbers(column):
                column = cols.as_labels(column) if column.dtype == object else column
                column = column.astype("category")
            design.variables[name] = cols.find_categories(column, _AS_CATEGORIES)
        frame = design._tidy(data, "data")
        design._learn_factors(frame, weights)
        design.summaries = {name: _summary(frame[name], weights) for name in design.variables}
        matrix, spec = design._materialise(frame)
        design.names = list(spec.column_names[1:])
        design.categories = {
            expression: list(state["categories"])
            for expression, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        design.terms = [
            _describe(term, [i - 1 for i in indices], design.names)
            for term, indices in list(spec.term_indices.items())[1:]
        ]
        require_finite_columns(matrix, design.names, "formula: the design")
        return design, matrix

    def matrix(self, new: Any, name: str = "new") -> Tensor:
        no_data = new is None and not self.variables
        table = pd.DataFrame(index=[0]) if no_data else cols.as_frame(new, name)
        frame = self._tidy(table, name)
        for factor in self.formula.factors:
            if is_python(factor) and factor[0] in self.categories:
                values = evaluate(factor, frame, self._functions(), copy.deepcopy(self.state))
                column = pd.Series(np.asarray(values), index=table.index, name=factor[0])
                cols.require_known(column, self.categories[factor[0]], name)
        matrix, spec = self._materialise(frame)
        if list(spec.column_names[1:]) != self.names:
            raise ValueError(
                f"{name} gives the columns {listed(spec.column_names[1:])}, not the fit's "
                f"{listed(self.names)}. Pass columns of the kinds that the fit saw."
            )
        return matrix

    def _functions(self) -> dict[str, Any]:
        return {**FUNCTIONS, **self.context}

    def _marked_categorical(self) -> set[str]:
        return {name for factor in self.formula.factors for name in variables_in(factor, "C")}

    def _tidy(self, table: pd.DataFrame, name: str) -> pd.DataFrame:
        """The variables as float64 or as categories, whatever dtypes the table gave them."""
        cols.require_columns(table, self.variables, name)
        cols.require_complete(table[list(self.variables)], name)
        marked, tidy = self._marked_categorical(), {}
        for variable, categories in self.variables.items():
            if categories is None:
                values: Any = cols.as_numbers(table[variable]).to_numpy()
                if variable in marked and (values == np.round(values)).all():
                    values = values.astype(np.int64)
            else:
                labels = cols.as_labels(table[variable])
                cols.require_known(labels, categories, name)
                values = pd.Categorical(labels, categories=categories)
            tidy[variable] = values
        return pd.DataFrame(tidy, index=pd.RangeIndex(len(table)))

    def _learn_factors(self, frame: pd.DataFrame, weights: np.ndarray | None) -> None:
        """Fix each transform's state, and refuse a design too large to build."""
        widths = {}
        for factor in self.formula.factors:
            values = evaluate(
                factor, frame, {**self._functions(), ROW_WEIGHTS: weights}, self.state
            )
            kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
            values = getattr(values, "__wrapped__", values)
            if isinstance(values, dict):
                widths[factor[0]] = len(values)
            elif np.ndim(values) == 2:
                widths[factor[0]] = np.shape(values)[1]
            elif kind is Factor.Kind.CATEGORICAL or not cols.holds_numbers(pd.Series(values)):
                widths[factor[0]] = pd.Series(values).nunique()
                cols.require_few_categories(factor[0], widths[factor[0]], len(frame))
                if widths[factor[0]] < 2:
                    raise ValueError(
                        f"formula: {factor[0]!r} has one category, so it is constant. The "
                        "transformation A is the model's intercept, so drop it."
                    )
        columns = sum(math.prod(widths.get(f[0], 1) for f in term) for term in self.formula.terms)
        remedy = "Drop an interaction, or merge categories."
        require_room(len(frame), columns, torch.device("cpu"), "formula: the design", remedy)

    def _materialise(self, frame: pd.DataFrame) -> tuple[Tensor, ModelSpec]:
        terms = [
            FormulaicTerm([Factor(expression, eval_method=how) for expression, how in term])
            for term in [[["1", "literal"]], *self.formula.terms]
        ]
        spec = ModelSpec.from_spec(
            terms,
            na_action="ignore",
            output="numpy",
            transform_state=copy.deepcopy(self.state),
            encoder_state={
                expression: (Factor.Kind.CATEGORICAL, {"categories": list(categories)})
                for expression, categories in self.categories.items()
            },
        )
        try:
            with np.errstate(all="ignore"):
                built: Any = spec.get_model_matrix(frame, context=self._functions())
        except FormulaicError as error:
            raise ValueError(f"formula: {error}") from error
        return as_tensor(np.asarray(built, dtype=np.float64)[:, 1:], "formula"), built.model_spec


def _describe(term: FormulaicTerm, columns: list[int], names: list[str]) -> Term:
    factors = [factor.expr for factor in term.factors]
    bends = [f"{factor}[nonlinear" for factor in factors if factor.startswith("rcs(")]
    nonlinear = [i for i in columns if any(bend in names[i] for bend in bends)]
    return Term(":".join(factors), factors, columns, nonlinear)


def _summary(column: pd.Series, weights: np.ndarray | None) -> list[Any]:
    counts = pd.Series(1.0 if weights is None else weights, index=column.index)
    totals = counts.groupby(column, observed=True).sum()
    if not cols.holds_numbers(column):
        return [totals.idxmax()]
    # The lower median is a value that occurs, which C(x) needs.
    median = (totals.cumsum() >= totals.sum() / 2).idxmax()
    return [float(value) for value in (median, totals.index[0], totals.index[-1])]
