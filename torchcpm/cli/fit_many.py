"""``torchcpm fit-many``: a line for each outcome and coefficient."""

import argparse
import fnmatch
from typing import Any

from torchcpm.cli.fit import NOT_CONVERGED
from torchcpm.cli.options import bound, detection_limit, model_table, open_table, require_new_file
from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
from torchcpm.io.reader.non_detects import with_limits
from torchcpm.io.reader.reading import limit_columns, read_table
from torchcpm.io.writer import require_destination, write_table
from torchcpm.linear import fit_many
from torchcpm.linear.design.aliases import names_in
from torchcpm.linear.design.parsing import columns_read, parse_terms


def run(options: argparse.Namespace) -> int:
    require_new_file("--output", options.output, options.data, options.limits)
    require_destination(options.output)
    file = open_table(options, [*names_in(options.formula), *options.outcomes])
    terms, limit = (
        parse_terms(options.formula, "--formula", file.columns),
        detection_limit(options, file),
    )
    helpers = limit_columns(file, limit, None)
    taken = [
        *columns_read(terms.factors, file.columns, ()),
        options.weights,
        options.offset,
        options.cluster,
        *helpers,
    ]
    outcomes = _outcomes(options.outcomes, file.columns, taken)
    table = model_table(file, options, [terms], [*outcomes, *helpers], {})
    lower, upper = (bound(text, None) for text in options.bounds or ("none", "none"))
    limits = dict.fromkeys(outcomes, lower) | _limits(options.limits, file.columns, outcomes)
    for name in (name for name in outcomes if table[name].dtype == object):
        table[name] = with_limits(table, name, limits[name] if limit is None else limit, None)
    passed = ("link", "weights", "offset", "cluster", "robust", "device", "progress")
    many = fit_many(
        options.formula,
        outcomes,
        bounds=(limits, upper),
        data=table,
        **{k: getattr(options, k) for k in passed},
    )
    write_table(many.anova() if options.anova else many.coef_table(), options.output)
    return 0 if many.converged.any() else NOT_CONVERGED


def _outcomes(patterns: list[str], columns: list[str], taken: list[str | None]) -> list[str]:
    """A pattern or a range passes over the columns that have another role."""
    found: list[str] = []
    for pattern in patterns:
        first, _, last = pattern.partition(":")
        matched = fnmatch.filter(columns, pattern)
        if first in columns and last in columns:
            matched = columns[columns.index(first) : columns.index(last) + 1]
        matched = (
            [pattern] if pattern in columns else [name for name in matched if name not in taken]
        )
        if not matched:
            raise ValueError(f"--outcomes {pattern} matches none of the columns {listed(columns)}.")
        found += matched
    return list(dict.fromkeys(found))


def _limits(path: str | None, columns: list[str], outcomes: list[str]) -> dict[str, Any]:
    if path is None:
        return {}
    try:
        table = read_table(path)
    except ValueError as error:
        raise ValueError(f"--limits needs a header row. {str(error).split('. ')[0]}.") from None
    if table.shape[1] != 2:
        raise ValueError(f"--limits {path} must have two columns: the outcome, and its limit.")
    names, limits = cols.as_labels(table.iloc[:, 0]), cols.as_numbers(table.iloc[:, 1])
    cols.require_known(names, columns, "--limits")
    if names.duplicated().any():
        raise ValueError(f"--limits lists {listed(names[names.duplicated()])} twice. Keep one.")
    return {name: limit for name, limit in zip(names, limits, strict=True) if name in outcomes}
