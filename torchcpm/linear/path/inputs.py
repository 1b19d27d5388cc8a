"""Read the arguments of ``fit_path``: its rows and columns, and what the penalty does to each."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_cells, as_tensor
from torchcpm.inputs.foreign import as_pandas
from torchcpm.inputs.messages import counted, listed
from torchcpm.io import columns as cols
from torchcpm.linear.design import ColumnDesign
from torchcpm.linear.design.parsing import split_random
from torchcpm.linear.design.rows import Rows
from torchcpm.linear.design.sources import from_arrays, from_table
from torchcpm.linear.design.syntax import count_dots, names_in, summands, without_quoted
from torchcpm.linear.design.whitening import require_finite_columns
from torchcpm.linear.path.columns import Predictors
from torchcpm.linear.path.design import PathDesign, plain_matrix

# When a formula's dot stands for more numeric columns than this, they skip the formula library.
MANY_COLUMNS = 200


class Study(NamedTuple):
    design: PathDesign
    X: Tensor
    rows: Rows


def read_arrays(X: Any, y: Any, given: Mapping[str, Any], device: torch.device) -> Study:
    X = as_pandas(X)
    cols.shared_index(X=X, y=y, **given)
    whole = plain_matrix(X)
    source = from_arrays({"X": X if whole is None else whole}, y, given, device)
    block, matrix = source.predictors["location"]
    if whole is not None:
        block = ColumnDesign([str(name) for name in X.columns], True)
    require_finite_columns(matrix, block.names, "X")
    design = PathDesign([block], source.rows.offset is not None, None, {})
    return Study(design, matrix, source.rows)


def read_formula(
    formula: str,
    data: Any,
    given: Mapping[str, Any],
    context: Mapping[str, Any],
    device: torch.device,
) -> Study:
    data = cols.as_frame(data, "data")
    if split_random(formula, list(data.columns))[1]:
        raise ValueError(
            "fit_path does not work with random effects. Drop them, and pass the groups as "
            "cluster=, which keeps each in one fold."
        )
    cols.shared_index(data=data, **given)
    reading = data.attrs.get("reading", {})
    unnamed = _behind_dot(formula, data, given)
    plain = [name for name, kind in unnamed.items() if kind.kind in "iuf"]
    plain = plain if len(plain) > MANY_COLUMNS else []
    texts = [name for name, kind in unnamed.items() if kind.kind in "OU"]
    table, wide = _without_constant(data.drop(columns=plain), texts), None
    given = dict(given)
    if "weights" in given:
        table, given["weights"] = _with_least_weight_one(table, given["weights"])
    if plain:
        whole = plain_matrix(data[plain])
        wide = ColumnDesign(plain, True).matrix(data[plain] if whole is None else whole, "data")
        # Places, not labels, find the rows that the formula keeps.
        table = table.reset_index(drop=True)
        given = {
            name: value.reset_index(drop=True) if isinstance(value, pd.Series) else value
            for name, value in given.items()
        }
    source = from_table(formula, {}, table, given, context, device, robust=False)
    (block, X), rows = source.predictors["location"], source.rows
    design = PathDesign([block], rows.offset is not None, rows.offset_column, reading)
    if wide is not None:
        wide = wide[torch.tensor(rows.index.to_numpy(), device="cpu")].to(device)
        require_finite_columns(wide, plain, "data")
        X = torch.cat([X, wide], 1)
        design.blocks.append(ColumnDesign(plain, True))
    return Study(design, X, rows)


def _behind_dot(formula: str, data: pd.DataFrame, given: Mapping[str, Any]) -> dict[str, Any]:
    """The dtypes of the columns that only a lone dot brings in."""
    terms = without_quoted(formula).partition("~")[2]
    if ("+", ".") not in summands(terms) or count_dots(formula) > 1:
        return {}
    named = names_in(formula) | {each for each in given.values() if isinstance(each, str)}
    unnamed = {n: kind for n, kind in data.dtypes.items() if isinstance(n, str) and n not in named}
    cols.require_columns(data, unnamed, "data")
    return unnamed


def _without_constant(table: pd.DataFrame, texts: list[str]) -> pd.DataFrame:
    """A formula would refuse text with one category in the rows that it keeps."""
    table = table.drop(columns=[name for name in texts if table[name].nunique() == 1])
    complete = table.notna().all(axis=1).to_numpy()
    whole = [name for name in texts if name in table and not table[name].hasnans]
    return table.drop(columns=[name for name in whole if table[name][complete].nunique() == 1])


def _with_least_weight_one(table: pd.DataFrame, weights: Any) -> tuple[pd.DataFrame, Any]:
    """The weights' unit would otherwise move a spline's knots."""
    if isinstance(weights, str):
        cols.require_columns(table, [weights], "data")
        column = pd.Series(_in_least_unit(cols.as_numbers(table[weights])), table.index)
        return cols.with_columns(table, {weights: column}), weights
    return table, _in_least_unit(weights)


def _in_least_unit(weights: Any) -> np.ndarray:
    values = as_tensor(weights, "weights").detach().cpu().double().numpy()
    counts = values / values[values > 0].min(initial=np.inf) if (values > 0).any() else values
    return np.where(np.isclose(counts, counts.round(), 1e-12, 0), counts.round(), counts)


def read_penalty(study: Study, l1_ratio: Any, factors: Any, together: Any) -> Predictors:
    if not (isinstance(l1_ratio, numbers.Real) and 0 <= float(l1_ratio) <= 1):
        raise ValueError(f"l1_ratio is {l1_ratio!r}. Use a number from 0 (ridge) to 1 (lasso).")
    names, terms, device = study.design.names, study.design.terms, study.X.device
    if not names:
        raise ValueError("X has no columns, so there is no path. Use fit() for the outcome alone.")
    leader, values = _leaders(together, names, terms), _factors(factors, names, terms)
    if leader is not None and (uneven := (values != values[leader]).nonzero()[:, 0].tolist()):
        raise ValueError(
            f"penalty_factors differ among columns that enter together, at "
            f"{listed(names[i] for i in uneven)}. Give a group one factor, or pass together=False."
        )
    return Predictors(
        X=study.X,
        names=names,
        factors=values.to(device),
        leader=None if leader is None else leader.to(device),
        l1_ratio=float(l1_ratio),
    )


def _leaders(together: Any, names: list[str], terms: list[str]) -> Tensor | None:
    if isinstance(together, bool | np.bool_):
        labels = np.array(terms if together else range(len(terms)), dtype=object)
    elif _is_named(together):
        labels = np.array(_by_column(together, "together", names, terms, None), dtype=object)
    else:
        labels = as_cells(together)
    if labels.shape != (len(terms),) or pd.isna(labels).any():
        raise ValueError(
            f"together must be True, False, or a label for each of {counted(len(terms), 'column')}."
        )
    codes = pd.factorize(labels)[0]
    firsts = np.unique(codes, return_index=True)[1]
    return None if len(firsts) == len(terms) else torch.from_numpy(firsts[codes])


def _factors(factors: Any, names: list[str], terms: list[str]) -> Tensor:
    if factors is None:
        return torch.ones(len(names), dtype=torch.float64, device="cpu")
    if _is_named(factors):
        factors = _by_column(factors, "penalty_factors", names, terms, 1.0)
    values = as_tensor(factors, "penalty_factors").detach().cpu().double()
    if values.shape != (len(names),) or not (values >= 0).all():
        raise ValueError(
            f"penalty_factors must hold a number of 0 or more for each of "
            f"{counted(len(names), 'column')}, or map some terms' names to such numbers."
        )
    return values


def _is_named(values: Any) -> bool:
    if isinstance(values, pd.Series):
        return not isinstance(values.index, pd.RangeIndex)
    return isinstance(values, Mapping)


def _by_column(
    values: Any, argument: str, names: list[str], terms: list[str], default: Any
) -> list[Any]:
    """Each column's value, from a mapping or Series of some columns' or terms' names."""
    known = {*names, *terms}
    # A formula respaces its terms.
    unspaced = {term.replace(" ", ""): term for term in terms}
    named = {
        name if name in known else unspaced.get(name.replace(" ", ""), name): value
        for name, value in ((str(key), value) for key, value in values.items())
    }
    if unknown := [name for name in named if name not in known]:
        raise ValueError(
            f"{argument}: {listed(unknown)} is no term or column. The terms are "
            f"{listed(dict.fromkeys(terms))}."
        )
    pairs = zip(names, terms, strict=True)
    return [named.get(name, named.get(term, default)) for name, term in pairs]
