"""``torchcpm fit``."""

import argparse
import json
import math
import sys
from typing import Any

import pandas as pd

from torchcpm.cli.options import bound, detection_limit, model_table, open_table, require_new_file
from torchcpm.cli.survey import SurveyFlags
from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
from torchcpm.io.reader.non_detects import with_limits
from torchcpm.io.reader.reading import limit_columns
from torchcpm.linear import Fit, fit_formula
from torchcpm.linear.design.parsing import columns_read, parse_formula, parse_terms, split_random
from torchcpm.linear.design.syntax import names_in

NOT_CONVERGED = 3
_PASSED = (
    "link weights offset cluster robust jackknife ridge solver device scale nominal varying "
    "varying_df strata max_levels quadrature progress"
)


def run(options: argparse.Namespace) -> int:
    require_new_file("--save", options.save, options.data)
    if (options.no_rows or options.saved_levels is not None) and not options.save:
        raise ValueError("--no-rows and --saved-levels describe a saved file. Pass --save too.")
    if options.saved_levels is not None and not 2 <= options.saved_levels < 2**31:
        raise ValueError(f"--saved-levels is {options.saved_levels}. Use 2 or more, up to 2**31.")
    table, survey = _read(options)
    order = options.order or _own_order(table, options.formula)
    bounds = options.bounds and [bound(text, order) for text in options.bounds]
    truncation = options.truncation and [
        text if text in table else bound(text, order, "--truncation", "a column or ")
        for text in options.truncation
    ]
    passed = {name: getattr(options, name) for name in _PASSED.split()}
    passed |= survey.arguments(table)
    fit = fit_formula(options.formula, table, bounds=bounds, truncation=truncation, **passed)
    report = json.dumps(_as_json(fit), indent=2) if options.json else fit.summary()
    try:
        if options.save:
            rows = not options.no_rows and options.saved_levels is None
            fit.save(options.save, rows, max_levels=options.saved_levels)
    finally:
        print(report, file=sys.stderr if options.save in ("-", "/dev/stdout") else sys.stdout)
    return 0 if fit.converged else NOT_CONVERGED


def _read(options: argparse.Namespace) -> tuple[pd.DataFrame, SurveyFlags]:
    terms = {
        name: getattr(options, name) for name in ("scale", "nominal") if getattr(options, name)
    }
    file = open_table(options, names_in(" + ".join([options.formula, *terms.values()])))
    fixed, random = split_random(options.formula, file.columns)
    grouping = [name for term in random for name in term.grouping]
    limit = detection_limit(options, file)
    helpers = limit_columns(file, limit, options.flag)
    formula = parse_formula(fixed, file.columns, [*grouping, *helpers])
    parts = [
        formula,
        *(term.slopes for term in random if term.slopes),
        *(parse_terms(text, f"--{name}", file.columns) for name, text in terms.items()),
    ]
    outcome = formula.outcome[0]
    survey = SurveyFlags(options, file.columns)
    labels = {name: list[str]() for name in (*grouping, options.strata, *survey.labels)}
    if options.order:
        if len(set(options.order)) < len(options.order):
            raise ValueError(f"--order {listed(options.order)} repeats a label. List each once.")
        labels[outcome] = options.order
    read = columns_read([formula.outcome], file.columns, ())
    table = model_table(
        file,
        options,
        parts,
        [*read, *helpers, *survey.numbers, *(options.truncation or ())],
        labels,
    )
    if limit is not None or options.flag is not None:
        if outcome not in file.columns and read != [outcome]:
            raise ValueError("--limit and --flag need a plain column as the formula's outcome.")
        cols.require_columns(table, [outcome, *helpers], "data")
        table[outcome] = with_limits(table, outcome, limit, options.flag)
    elif (
        options.bounds
        and not options.order
        and outcome in table
        and cols.holds_text(table[outcome])
    ):
        # A lower bound is a detection limit.
        table[outcome] = with_limits(table, outcome, bound(options.bounds[0], None), None)
    needed = {
        *read,
        *(name for part in parts for name in columns_read(part.factors, set(file.columns), ())),
    }
    needed |= {
        options.weights,
        options.offset,
        options.cluster,
        *labels,
        *(options.truncation or ()),
    }
    table = table.drop(columns=[name for name in helpers if name not in needed])
    return _with_ordered_outcome(table, outcome, options.order), survey


def _own_order(table: pd.DataFrame, formula: str) -> list[str] | None:
    """The categories of an outcome that its file has put in order."""
    dtype = table.dtypes.get(formula.partition("~")[0].strip().strip("`"))
    return list(dtype.categories) if getattr(dtype, "ordered", False) else None


def _with_ordered_outcome(table: pd.DataFrame, name: str, order: list[str] | None) -> pd.DataFrame:
    if order is None and name not in table.columns:
        return table
    cols.require_columns(table, [name], "data")
    if order is None:
        outcome = cols.outcome_column(table[name].dropna())
        is_text = isinstance(outcome, pd.Series) and not cols.holds_numbers(outcome)
        if is_text and not getattr(outcome.dtype, "ordered", False):
            raise ValueError(
                f"The outcome {name!r} is text with no order: {listed(outcome.unique())}. "
                "List its categories, lowest first, with --order."
            )
        return table
    labels = cols.as_labels(table[name])
    cols.require_known(labels, order, "--order")
    return table.assign(**{name: pd.Categorical(labels, categories=order, ordered=True)})


def _as_json(fit: Fit) -> dict[str, Any]:
    def number(value: float) -> float | None:
        return value if math.isfinite(value) else None

    return {
        "n": fit.n,
        "n_dropped": fit.n_dropped,
        "n_censored": fit.n_censored,
        "levels": len(fit._model.baselines.levels),
        "link": fit.link.name,
        "converged": fit.converged,
        "loglik": number(fit.loglik),
        "aic": number(fit.aic),
        **{
            "coefficients" if part == "location" else part: [
                {"name": name, **{key: number(value) for key, value in row.items()}}
                for name, row in fit.coef_table(part=part).iterrows()
            ]
            for part in (each.name for each in fit._model.parts)
        },
    }
