"""Read fit_many's outcomes, predictors and rows, from arrays or from a table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchcpm.inputs.arrays import require_length
from torchcpm.inputs.foreign import as_pandas
from torchcpm.inputs.messages import counted
from torchcpm.io import columns as cols
from torchcpm.linear.design.parsing import parse_terms, split_random
from torchcpm.linear.design.sources import Source, from_arrays, from_table
from torchcpm.linear.design.survey import Survey, SurveyColumns
from torchcpm.linear.many.designs import OwnColumns
from torchcpm.linear.many.outcomes import Outcomes

# Stands in for the outcome while the design is read, and tells which rows that kept.
_ROW = "torchcpm_row"


class Study(NamedTuple):
    """The inputs of m fits.

    Attributes:
        source: The predictors and rows that they share. Its outcome is each row's number.
        survey: For all the rows that were given, from which a fit's own design follows.
    """

    outcomes: Outcomes
    own: OwnColumns | None
    source: Source
    survey: SurveyColumns | None

    @property
    def labels(self) -> pd.Index:
        """What tells the fits apart."""
        if self.own is None or self.own.labels is None:
            return pd.Index(self.outcomes.names, name="outcome", tupleize_cols=False)
        return pd.Index(self.own.labels, name="candidate", tupleize_cols=False)


def from_matrices(
    X: Any,
    Y: Any,
    candidates: Any,
    given: dict[str, Any],
    survey: Survey | None,
    device: torch.device,
) -> Study:
    X, Y, candidates = as_pandas(X), as_pandas(Y), as_pandas(candidates)
    index = cols.shared_index(X=X, Y=Y, candidates=candidates, **given)
    own = None if candidates is None else OwnColumns.of_candidates(candidates)
    if not cols.is_table(X) and _dimensions(X) > 2:
        if own is not None:
            raise ValueError(
                "candidates does not work with a design for each fit. Pass X as (n, p), or put "
                "each candidate in its own design."
            )
        X, own = None, OwnColumns.of_designs(X)
    has_rows = X is not None and not isinstance(X, Mapping) and _dimensions(X)
    outcomes = _outcomes(Y, own, len(X) if has_rows else None)
    n = len(outcomes.low)
    source = from_arrays({"X": X}, torch.arange(n, device=device), given, device, survey)
    labels = pd.DataFrame(index=pd.RangeIndex(n) if index is None else index)
    sample = None if survey is None else SurveyColumns(survey, labels, has_columns=False)
    return Study(outcomes, own, source, sample)


def from_formula(
    terms: str,
    Y: Any,
    candidates: Any,
    data: Any,
    given: dict[str, Any],
    survey: Survey | None,
    context: dict[str, Any],
    device: torch.device,
    robust: bool,
) -> Study:
    data = cols.as_frame(data, "data")
    Y, candidates = _named_columns(Y, data), _named_columns(candidates, data)
    cols.shared_index(data=data, Y=Y, candidates=candidates)
    own = None if candidates is None else OwnColumns.of_candidates(candidates)
    outcomes = _outcomes(Y, own, len(data))
    names = [name for name in data.columns if isinstance(name, str)]
    text = terms.strip().removeprefix("~").strip()
    if split_random(f"{_ROW} ~ {text}", names)[1]:
        raise ValueError("fit_many does not fit random effects. Use cluster=, or fit_formula.")
    if own is None or text != "1":
        text = parse_terms(terms, "X", names).text
    numbered = pd.concat([data, pd.Series(np.arange(len(data)), data.index, name=_ROW)], axis=1)
    source = from_table(f"{_ROW} ~ {text}", {}, numbered, given, context, device, robust, survey)
    sample = None if survey is None else SurveyColumns(survey, data, has_columns=True)
    return Study(outcomes, own, source, sample)


def _dimensions(X: Any) -> int:
    if isinstance(X, list | tuple):
        return 1 + (_dimensions(X[0]) if X else 0)
    return int(np.ndim(X))


def _named_columns(value: Any, data: pd.DataFrame) -> Any:
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list | tuple | pd.Index) and all(isinstance(name, str) for name in names):
        cols.require_columns(data, names, "data")
        return data[list(names)]
    return as_pandas(value)


def _outcomes(Y: Any, own: OwnColumns | None, rows: int | None) -> Outcomes:
    """One for each fit. ``rows`` counts those of the shared predictors."""
    outcomes = Outcomes.read(Y, allow_vector=own is not None)
    n, count = outcomes.low.shape
    if rows is not None:
        require_length(n, "Y", rows)
    if own is None:
        return outcomes
    m, length, _ = own.values.shape
    if length != n or count not in (1, m):
        shapes = "(m, n, p)" if own.labels is None else "(n, m) or (m, n, q)"
        raise ValueError(
            f"{own.argument} describes {counted(m, 'fit')} of {counted(length, 'row')}, but Y has "
            f"shape {(n, count)}. Pass {own.argument} as {shapes}, and Y as (n, m) or (n,)."
        )
    return outcomes if count == m else outcomes.repeated(m)
