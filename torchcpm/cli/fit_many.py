"""``torchcpm fit-many``: a line for each fit and coefficient."""

import argparse

import pandas as pd

from torchcpm.cli.fit import NOT_CONVERGED
from torchcpm.cli.options import (
    bound,
    detection_limit,
    matching_columns,
    model_table,
    open_table,
    require_new_file,
)
from torchcpm.cli.survey import SurveyFlags
from torchcpm.inputs.messages import listed, warn
from torchcpm.io import columns as cols
from torchcpm.io.reader.non_detects import stated_results, with_limits
from torchcpm.io.reader.reading import limit_columns, read_table
from torchcpm.io.writer import require_destination, write_table
from torchcpm.linear import fit_many
from torchcpm.linear.design.parsing import columns_read, parse_terms
from torchcpm.linear.design.syntax import names_in

_PASSED = ("link", "weights", "offset", "cluster", "robust", "device", "progress")


def run(options: argparse.Namespace) -> int:
    require_new_file("--output", options.output, options.data, options.limits)
    require_destination(options.output)
    wanted = [*names_in(options.formula), *options.outcomes, *options.candidates]
    file = open_table(options, wanted)
    unadjusted = options.candidates and options.formula.strip() == "1"
    parts = [] if unadjusted else [parse_terms(options.formula, "--formula", file.columns)]
    survey = SurveyFlags(options, file.columns)
    limit = detection_limit(options, file)
    helpers = limit_columns(file, limit, None)
    taken = {
        *columns_read([each for part in parts for each in part.factors], set(file.columns), ()),
        options.weights,
        options.offset,
        options.cluster,
        *helpers,
        *survey.numbers,
        *survey.labels,
    }
    outcomes = matching_columns("--outcomes", options.outcomes, file.columns, taken)
    taken.update(outcomes)
    candidates = matching_columns("--candidates", options.candidates, file.columns, taken)
    if candidates and len(outcomes) > 1:
        raise ValueError(f"--candidates scans one outcome, not {listed(outcomes)}. Name one.")
    read = [*outcomes, *candidates, *helpers, *survey.numbers]
    table = model_table(file, options, parts, read, {name: [] for name in survey.labels})
    cols.require_columns(table, read, "data")
    lower, upper = (bound(text, None) for text in options.bounds or ("none", "none"))
    limits = _limits(options.limits, file.columns)
    bounds = {name: limits.get(name, lower) for name in outcomes}
    texts = {}
    for name in (name for name in outcomes if cols.holds_text(table[name])):
        # A row's own limit comes first, then its outcome's, and then the one for all.
        usual = limits.get(name, lower if limit is None else limit)
        texts[name] = with_limits(table, name, limit if helpers else usual, None)
        if name in limits and _states_a_lower_limit(texts[name], limits[name]):
            bounds[name] = lower
    passed = {name: getattr(options, name) for name in _PASSED}
    passed |= survey.arguments(table)
    many = fit_many(
        options.formula,
        outcomes,
        bounds=(bounds, upper),
        data=cols.with_columns(table, texts),
        candidates=candidates or None,
        **passed,
    )
    write_table(many.anova() if options.anova else many.coef_table(), options.output)
    return 0 if many.converged.any() else NOT_CONVERGED


def _states_a_lower_limit(results: pd.Series, limit: float) -> bool:
    """Then the outcome's limit is no bound: it would replace what those rows say."""
    read = stated_results(results)
    lower = read["value"][read["is_below"] & (read["value"] < limit * (1 - 2**-23))]
    if len(lower):
        warn(
            f"--limits: {results.name!r} has results under {listed(lower.unique(), 3)}, so its "
            f"limit of {limit:g} is used only for non-detects that state none."
        )
    return len(lower) > 0


def _limits(path: str | None, columns: list[str]) -> dict[str, float]:
    if path is None:
        return {}
    try:
        table = read_table(path)
    except ValueError as error:
        raise ValueError(f"--limits needs a header row. {str(error).split('. ')[0]}.") from None
    if table.shape[1] != 2:
        raise ValueError(f"--limits {path} must have two columns: the outcome, and its limit.")
    names = cols.as_labels(table.iloc[:, 0], columns)
    limits = cols.as_numbers(table.iloc[:, 1])
    cols.require_known(names, columns, "--limits")
    if names.duplicated().any():
        raise ValueError(f"--limits lists {listed(names[names.duplicated()])} twice. Keep one.")
    return {name: limit for name, limit in zip(names, limits, strict=True) if pd.notna(limit)}
