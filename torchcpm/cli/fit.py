"""``torchcpm fit``."""

import argparse
import json
import math
from typing import Any

import pandas as pd

from torchcpm.cli.options import add_table_arguments, open_table, require_new_file
from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
from torchcpm.linear import Fit, fit_formula
from torchcpm.linear.design.aliases import names_in
from torchcpm.linear.design.parsing import columns_read, parse_formula, parse_terms
from torchcpm.linear.design.random_terms import split_random
from torchcpm.linear.inference.summary import parts_of
from torchcpm.links import LINKS

NOT_CONVERGED = 3


def add_command(commands: Any) -> None:
    parser = commands.add_parser("fit", help="fit a linear model to a table")
    add_table_arguments(parser)
    add = parser.add_argument
    add("--formula", required=True, help="such as 'y ~ rcs(age, 4) + sex'")
    add("--link", choices=list(LINKS), default="logit")
    add("--bounds", nargs=2, metavar=("L", "U"), help="censor Y <= L and Y >= U; 'none' is open")
    add("--order", nargs="+", metavar="LABEL", help="a text outcome's categories, lowest first")
    add("--weights", metavar="COLUMN", help="frequency weights")
    add("--offset", metavar="COLUMN")
    add("--cluster", metavar="COLUMN", help="use cluster-robust standard errors")
    add("--robust", action="store_true", help="use sandwich standard errors")
    add("--jackknife", action="store_true", help="with few clusters: refit without each")
    add("--scale", metavar="TERMS", help="predictors of the spread, such as 'sex + age'")
    add("--nominal", metavar="TERMS", help="predictors with a coefficient at every cutpoint")
    add("--varying", metavar="TERMS", help="terms whose effect changes smoothly along the outcome")
    add("--varying-df", type=int, default=1, metavar="N", help="the degree of that change")
    add("--strata", metavar="COLUMN", help="fit a separate transformation for each value")
    add("--truncation", nargs=2, metavar=("LOW", "HIGH"), help="each a column, a number or 'none'")
    add("--max-levels", type=int, metavar="N", help="bin the outcome by quantile")
    add("--quadrature", type=int, metavar="N", help="nodes for each random effect; 1 is Laplace")
    add("--ridge", type=float, default=0.0, metavar="SIZE", help="penalise the coefficients")
    add("--solver", choices=["newton", "lbfgs"], default="newton")
    add("--device", help="such as cuda")
    add("--progress", action="store_true", help="show progress on standard error")
    add("--json", action="store_true", help="print one JSON object instead of the summary")
    add("--save", metavar="MODEL", help="write the fit, for torchcpm predict")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    require_new_file("--save", options.save, options.data)
    table = _read(options)
    bounds = options.bounds and [_bound(text, options.order) for text in options.bounds]
    truncation = options.truncation and [
        text if text in table else _bound(text, options.order, "--truncation", "a column or ")
        for text in options.truncation
    ]
    passed = (
        "link",
        "weights",
        "offset",
        "cluster",
        "robust",
        "jackknife",
        "ridge",
        "solver",
        "device",
        "scale",
        "nominal",
        "varying",
        "varying_df",
        "strata",
        "max_levels",
        "quadrature",
    )
    fit = fit_formula(
        options.formula,
        table,
        bounds=bounds,
        truncation=truncation,
        progress=options.progress,
        **{name: getattr(options, name) for name in passed},
    )
    if options.save:
        fit.save(options.save)
    print(json.dumps(_as_json(fit), indent=2) if options.json else fit.summary())
    return 0 if fit.converged else NOT_CONVERGED


def _read(options: argparse.Namespace) -> pd.DataFrame:
    terms = {
        name: getattr(options, name) for name in ("scale", "nominal") if getattr(options, name)
    }
    file = open_table(options, names_in(" + ".join([options.formula, *terms.values()])))
    fixed, random = split_random(options.formula, file.columns)
    grouping = [name for term in random for name in term.grouping]
    formula = parse_formula(fixed, file.columns, grouping)
    parts = [
        formula,
        *(term.slopes for term in random if term.slopes),
        *(parse_terms(text, f"--{name}", file.columns) for name, text in terms.items()),
    ]
    marked = [name for part in parts for name in part.marked_categorical]
    labels: dict[str, list[str]] = {
        name: [] for name in (*marked, *grouping, options.cluster, options.strata)
    }
    if options.order:
        if len(set(options.order)) < len(options.order):
            raise ValueError(f"--order {listed(options.order)} repeats a label. List each once.")
        labels[formula.outcome[0]] = options.order
    used = columns_read(
        [formula.outcome, *(f for part in parts for f in part.factors)], file.columns, ()
    )
    table = file.table(
        labels, [*used, *grouping, options.weights, options.offset, *(options.truncation or ())]
    )
    return _with_ordered_outcome(table, formula.outcome[0], options.order)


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


def _bound(text: str, order: list[str] | None, flag: str = "--bounds", other: str = "") -> Any:
    if order and text in order:
        return text
    if text.lower() in ("none", "na", "null"):
        return None
    try:
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    except ValueError:
        raise ValueError(f"{flag}: {text!r} is not {other}a number. Use one, or 'none'.") from None


def _as_json(fit: Fit) -> dict[str, Any]:
    def number(value: float) -> float | None:
        return value if math.isfinite(value) else None

    return {
        "n": fit.n,
        "n_dropped": fit.n_dropped,
        "n_censored": fit.n_censored,
        "levels": len(fit._model.levels),
        "link": fit.link.name,
        "converged": fit.converged,
        "loglik": number(fit.loglik),
        "aic": number(fit.aic),
        **{
            "coefficients" if part == "location" else part: [
                {"name": name, **{key: number(value) for key, value in row.items()}}
                for name, row in fit.coef_table(part=part).iterrows()
            ]
            for part in parts_of(fit._model)
        },
    }
