"""The design of a fit to a formula. formulaic builds the columns; this holds what it learnt."""

import copy
import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from formulaic import ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from torch import Tensor

from torchcpm.inputs.arrays import as_tensor
from torchcpm.inputs.messages import counted, listed
from torchcpm.inputs.precision import as_written, positions
from torchcpm.io import columns as cols
from torchcpm.linear.design.expressions import (
    FUNCTIONS,
    as_scope,
    evaluate,
    pools_rows,
    read_outcome,
)
from torchcpm.linear.design.parsing import ParsedFormula, columns_read
from torchcpm.linear.design.quartiles import summarise
from torchcpm.linear.design.rcs import ROW_WEIGHTS
from torchcpm.linear.design.rows import as_integers, as_list, known_positions
from torchcpm.linear.design.syntax import (
    flags_in,
    for_formulaic,
    is_python,
    is_safe,
    multiplicands,
    variable_for,
    with_names,
)
from torchcpm.linear.design.terms import Hierarchy, Redundant, Term, find_redundant
from torchcpm.linear.design.whitening import require_finite_columns, require_room

_AS_CATEGORIES = "write C(name) in the formula if they are categories"


@dataclass
class FormulaDesign:
    """Plain data apart from ``context``, so that it can be saved without pickling.

    Attributes:
        variables: Each column read, with its categories (None if numeric).
        categories: The categories of each categorical factor.
        state: What transforms such as ``rcs`` learnt.
        summaries: The result of :meth:`summarised`, in a fit that was saved without its table.
        pooled: The factors whose value for a row depends on the other rows.
        redundant: The columns left out because they add nothing, by name.
    """

    formula: ParsedFormula
    variables: dict[str, list[Any] | None]
    categories: dict[str, list[Any]] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    summaries: dict[str, list[Any]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    pooled: list[str] = field(default_factory=list)
    context: Mapping[str, Any] = field(default_factory=dict)
    redundant: dict[str, Redundant] = field(default_factory=dict)

    @classmethod
    def learn(
        cls,
        formula: ParsedFormula,
        data: pd.DataFrame,
        weights: np.ndarray | None,
        context: Mapping[str, Any],
    ) -> tuple["FormulaDesign", Tensor]:
        design = cls(formula, {}, context=context)
        marked = formula.marked_categorical
        for name in columns_read(formula.factors, data.columns, design._functions()):
            design.variables[name] = _categories(data[name], name in marked)
        frame = design._tidy(data, "data")
        design._learn_factors(frame, weights)
        matrix, spec = design._materialise(frame)
        shown = design._name_restorer()
        design.names = [shown(name) for name in spec.column_names[1:]]
        design.categories = {
            shown(factor.expr): list(coding.levels)
            for factor, coding in spec.factor_contrasts.items()
        }
        design._require_known_categories(frame, data.index, "data")
        design.terms = [
            _describe(
                [shown(factor.expr) for factor in term.factors],
                [i - 1 for i in indices],
                design.names,
            )
            for term, indices in list(spec.term_indices.items())[1:]
        ]
        require_finite_columns(matrix, design.names, "formula: the design")
        return design, matrix

    @property
    def hierarchy(self) -> Hierarchy:
        factors = {factor[0]: factor for factor in self.formula.factors}
        pieces = {
            term.name: [piece for name in term.factors for piece in multiplicands(factors[name])]
            for term in self.terms
        }
        return Hierarchy(self.terms, pieces)

    def without_redundant(self, X: Tensor, constant_only: bool) -> tuple["FormulaDesign", Tensor]:
        found = find_redundant(X.cpu().numpy(), self.hierarchy, self.categories, constant_only)
        kept = [i for i in range(len(self.names)) if i not in found]
        names, place = [self.names[i] for i in kept], {old: new for new, old in enumerate(kept)}
        terms = [
            _describe(term.factors, [place[i] for i in term.columns if i in place], names)
            for term in self.terms
            if any(i in place for i in term.columns)
        ]
        redundant = {self.names[i]: relation for i, relation in found.items()}
        return replace(self, names=names, terms=terms, redundant=redundant), X[:, kept]

    def summarised(self, table: pd.DataFrame, weights: np.ndarray | None) -> dict[str, list[Any]]:
        return {name: summarise(each, weights) for name, each in self._tidy(table, "data").items()}

    def outcome(self, table: pd.DataFrame) -> Any:
        """The left side, for other rows. It may have come from a file, so it must be harmless."""
        factor = self.formula.outcome
        names = columns_read([factor], table.columns, self._functions())
        cols.require_columns(table, names, "data")
        if not is_safe(factor, names):
            raise ValueError(f"The outcome {factor[0]} is not a known transform. Pass it as y=.")
        cols.require_complete(table[names], "data")
        return read_outcome(factor, table, self._functions())

    def estimable(self, new: pd.DataFrame) -> np.ndarray:
        """Marks the rows that the fit can predict."""
        return self._columns(new, "new")[1]

    def matrix(self, new: Any, name: str = "new") -> Tensor:
        matrix, estimable = self._columns(new, name)
        if not estimable.all():
            rows = cols.as_frame(new, name)[list(self.variables)][~estimable]
            raise ValueError(
                f"{name} has {counted(len(rows), 'row')} (row {listed(rows.index, 3)}) with a "
                f"combination that no fitted row had, such as {rows.iloc[0].to_dict()}. Leave "
                "those rows out, or refit without the interaction or with fewer knots."
            )
        return matrix

    def _columns(self, new: Any, name: str) -> tuple[Tensor, np.ndarray]:
        if self.pooled:
            raise ValueError(
                f"formula: a row's {self.pooled[0]} depends on the other rows, so it would mean "
                "something else for new ones. Refit with center(x), scale(x) or a fixed number, "
                "or compute it as a column."
            )
        no_data = new is None and not self.variables
        table = pd.DataFrame(index=[0]) if no_data else cols.as_frame(new, name)
        frame = self._tidy(table, name)
        self._require_known_categories(frame, table.index, name)
        matrix, spec = self._materialise(frame)
        # State is keyed by an expression's spelling. With none, a transform would learn afresh.
        if set(spec.transform_state) - set(self.state):
            raise ValueError("formula: what its transforms learnt is missing. Fit the model again.")
        names = list(map(self._name_restorer(), spec.column_names[1:]))
        kept = [i for i, column in enumerate(names) if column not in self.redundant]
        if [names[i] for i in kept] != self.names:
            raise ValueError(
                f"{name} gives the columns {listed(names)}, not the fit's "
                f"{listed(self.names)}. Pass columns of the kinds that the fit saw."
            )
        whole, estimable = matrix.numpy(), np.ones(len(matrix), dtype=bool)
        matrix = matrix[:, kept] if self.redundant else matrix
        for column, relation in self.redundant.items():
            estimable &= relation.holds(matrix.numpy(), whole[:, names.index(column)])
        return matrix, estimable

    def _functions(self) -> dict[str, Any]:
        return {**FUNCTIONS, **self.context}

    def _require_known_categories(self, frame: pd.DataFrame, rows: pd.Index, name: str) -> None:
        """formulaic would code a missing or unlisted category as the first."""
        for factor in self.formula.factors:
            if is_python(factor) and factor[0] in self.categories:
                values = evaluate(factor, frame, self._functions(), copy.deepcopy(self.state))
                column = pd.Series(np.asarray(values), index=rows, name=factor[0])
                cols.require_complete(column.to_frame(), name)
                cols.require_known(column, self.categories[factor[0]], name)

    def _name_restorer(self) -> Callable[[str], str]:
        """Puts the real names back into formulaic's name for a factor or a column."""
        real = {for_formulaic(factor): factor[0] for factor in self.formula.factors}
        pattern = re.compile("|".join(map(re.escape, sorted(real, key=len, reverse=True))))
        return lambda text: pattern.sub(lambda match: real[match[0]], text)

    def _tidy(self, table: pd.DataFrame, name: str) -> pd.DataFrame:
        """The variables as float64, flags or categories, whatever dtypes the table gave them."""
        cols.require_columns(table, self.variables, name)
        cols.require_complete(table[list(self.variables)], name)
        marked, tidy = self.formula.marked_categorical, {}
        flags = {name for factor in self.formula.factors for name in flags_in(factor)}
        for variable, categories in self.variables.items():
            column = table[variable]
            if categories is not None:
                codes = known_positions(column, categories, name)
                values: Any = pd.Categorical.from_codes(codes, categories, ordered=True)
            elif variable in marked and column.dtype.kind in "iu" and variable not in flags:
                values = as_integers(column)
            else:
                values = as_written(cols.as_numbers(column).to_numpy())
                if variable in flags and np.isin(values, (0, 1)).all():
                    values = values.astype(bool)
                elif variable in marked:
                    values = self._as_category_values(variable, values)
            tidy[variable] = values
        return pd.DataFrame(tidy, index=pd.RangeIndex(len(table)), copy=False)

    def _as_category_values(self, variable: str, values: np.ndarray) -> np.ndarray:
        """Numbers inside C(): integers if all are whole, and each as the fit first met it."""
        factor = self._factor_of(variable)
        if factor is not None:
            known = np.array(self.categories[factor])
            found = positions(values, known)
            values = np.where(found < 0, values, known[found])
        return values.astype(np.int64) if (values == np.round(values)).all() else values

    def _factor_of(self, variable: str) -> str | None:
        """The categorical factor that is this variable, alone or inside C()."""
        starts = f"C({variable})", f"C({variable},"
        named = (f for f in self.categories if f.replace("`", "").startswith(starts))
        return next(named, variable if variable in self.categories else None)

    def categories_of(self, variable: str) -> list[Any] | None:
        """A variable's categories, in the formula's order; None if it is numeric."""
        factor = self._factor_of(variable)
        return self.variables.get(variable) if factor is None else self.categories[factor]

    def reference_of(self, variable: str) -> Any:
        """The category that the contrasts compare the others with, or else the first, or None."""
        factor, categories = self._factor_of(variable), self.categories_of(variable) or [None]
        columns = [*self.names, *self.redundant]
        uncoded = [c for c in categories if not any(f"{factor}[T.{c}]" in n for n in columns)]
        return uncoded[0] if len(uncoded) == 1 else categories[0]

    def _learn_factors(self, frame: pd.DataFrame, weights: np.ndarray | None) -> None:
        """Fix each transform's state, and refuse a design too large to build."""
        widths, functions = {}, {**self._functions(), ROW_WEIGHTS: weights}
        for factor in self.formula.factors:
            values = evaluate(factor, frame, functions, self.state)
            if pools_rows(factor, frame, functions, self.state):
                self.pooled.append(factor[0])
            if np.ma.is_masked(values):
                raise ValueError(f"formula: {factor[0]} gives masked values. Drop those rows.")
            kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
            values = getattr(values, "__wrapped__", values)
            if kind is None and isinstance(values, np.ndarray) and values.dtype.kind == "U":
                raise ValueError(f"formula: {factor[0]} gives text. Write C({factor[0]}).")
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
        terms = [FormulaicTerm([Factor("1", eval_method="literal")])] + [
            FormulaicTerm([Factor(for_formulaic(f), eval_method=f[1]) for f in term])
            for term in self.formula.terms
        ]
        spec = ModelSpec.from_spec(
            terms,
            na_action="ignore",
            output="numpy",
            transform_state=copy.deepcopy(self.state),
            encoder_state={
                for_formulaic(f): (
                    Factor.Kind.CATEGORICAL,
                    {"categories": [*self.categories[f[0]]]},
                )
                for f in self.formula.factors
                if f[0] in self.categories
            },
        )
        frame, context = frame.rename(columns=variable_for), as_scope(self._functions())
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                # An unlisted category is refused by name, before or after this.
                warnings.filterwarnings("ignore", "Data has categories|Constructing a Categorical")
                built: Any = spec.get_model_matrix(frame, context=context)
        except (FormulaicError, TypeError) as error:
            raise ValueError(f"formula: {with_names(str(error))}") from error
        return as_tensor(np.asarray(built, dtype=np.float64)[:, 1:], "formula"), built.model_spec


def _categories(column: pd.Series, marked: bool) -> list[Any] | None:
    if marked and not cols.holds_numbers(column):
        column = (cols.as_labels(column) if column.dtype == object else column).astype("category")
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "iuf":
        # They stay numbers, so that the formula can name one as it is written.
        numbers = as_list(column.cat.remove_unused_categories().cat.categories)
        return [int(number) if number % 1 == 0 else number for number in numbers]
    return cols.find_categories(column, _AS_CATEGORIES)


def _describe(factors: list[str], columns: list[int], names: list[str]) -> Term:
    bends = [f"{factor}[nonlinear" for factor in factors if factor.startswith("rcs(")]
    nonlinear = [i for i in columns if any(bend in names[i] for bend in bends)]
    return Term(":".join(factors), factors, columns, nonlinear)
