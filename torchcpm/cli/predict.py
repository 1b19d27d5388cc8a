"""``torchcpm predict``: one line of CSV for each row of the table."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcpm.cli.options import add_table_arguments, open_table, require_new_file
from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads import Head
from torchcpm.io import archive
from torchcpm.io import columns as cols
from torchcpm.io.atomic import replacing
from torchcpm.io.csv_writer import csv_text
from torchcpm.linear import Fit, load
from torchcpm.linear.design import FormulaDesign
from torchcpm.linear.inference.quantiles import METHODS
from torchcpm.linear.inference.random_rows import KINDS
from torchcpm.outcomes import label_codes, nearest_labels
from torchcpm.tabular import model as table_model

_NO_RANDOM = "--random is for a linear fit with random effects. Leave it out."
_NO_MEAN = "--mean: a censored or categorical outcome has no known mean. Use --quantiles."


def add_command(commands: Any) -> None:
    parser = commands.add_parser("predict", help="predict a table's rows from a saved model")
    add = parser.add_argument
    add("model", help="from torchcpm fit --save, torchcpm train, or a deep estimator's save")
    add_table_arguments(parser)
    add("--quantiles", nargs="+", type=float, default=[0.5], metavar="Q", help="default: 0.5")
    add("--method", choices=METHODS, help="of a linear fit's quantiles; discrete suits scores")
    add("--exceedance", nargs="+", default=[], metavar="Y", help="add P(outcome > Y)")
    add("--mean", action="store_true", help="add the mean")
    add("--random", choices=KINDS, help="with random effects; default: population")
    add("--level", type=float, default=0.95, help="of a linear fit's confidence intervals")
    add("--no-intervals", action="store_true", help="leave them out, which is faster")
    add("--offset", metavar="COLUMN", help="if a linear fit does not know its offset's column")
    add("--keep", nargs="+", default=[], metavar="COLUMN", help="copy columns, such as an ID")
    add("--output", metavar="FILE", help="default: standard output")
    add("--device", default="cpu")
    add("--trust-formula", action="store_true", help="let the model's formula run any Python")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    require_new_file("--output", options.output, options.data, options.model)
    predictions, variables = _open_model(options)
    file = open_table(options, [*variables, *options.keep])
    table = file.table({name: known for name, known in variables.items() if known}, variables)
    cols.require_columns(table, options.keep, "data")
    kept = file.as_written(list(dict.fromkeys(options.keep))).reset_index(drop=True)
    result = pd.DataFrame({"row": table.index, **predictions(options, table)})
    kept = kept.rename(columns=lambda name: f"data_{name}" if name in result else name)
    text = csv_text(pd.concat([kept, result], axis=1))
    if options.output is None:
        sys.stdout.write(text)
    else:
        with replacing(options.output) as stream:
            stream.write(text.encode())
    return 0


def _open_model(options: argparse.Namespace) -> tuple[Any, dict[str, list[Any] | None]]:
    """What makes the predictions, and the columns that it reads, with any categories."""
    kind = archive.kind_of(options.model)
    if options.random is not None and kind in (None, table_model.KIND):
        raise ValueError(_NO_RANDOM)
    if kind == table_model.KIND:
        saved = table_model.read(options.model, options.device, None)[0]
        return partial(
            _from_network, saved.predict_codes, saved.head, saved.labels
        ), saved.features.categories
    if kind is not None:
        fit = load(options.model, options.device, trust_formula=options.trust_formula)
        variables: dict[str, list[Any] | None] = {}
        for design in fit._model.designs:
            variables |= (
                design.variables
                if isinstance(design, FormulaDesign)
                else dict.fromkeys(design.names)
            )
        if (strata := fit._model.strata) is not None and strata.labels is not None:
            variables[strata.column] = list(cols.as_labels(pd.Series(strata.labels, dtype=object)))
        if options.random is not None and not fit._model.groupings:
            raise ValueError(_NO_RANDOM)
        for each in fit._model.groupings if options.random == "group" else ():
            variables |= dict(zip(each.columns, each.labels, strict=True))
        column = options.offset or fit._model.sample.offset_column
        return partial(_from_fit, fit), {**({column: None} if column else {}), **variables}
    from torchcpm.lightning import TabularCPM

    model = TabularCPM.load(options.model, options.device)
    assert model.encoder is not None
    offset = {model.offset_column: None} if model.offset_column else {}
    predict = partial(_from_network, lambda table: model._distribution(model._eta_of(table)))
    return partial(predict, model.head, model.labels), {**offset, **model.encoder.categories}


def _from_fit(fit: Fit, options: argparse.Namespace, table: pd.DataFrame) -> dict[str, Any]:
    levels = fit._model.levels
    if options.mean and (fit.labels or levels.open_below or levels.open_above):
        raise ValueError(_NO_MEAN)
    shared = {"level": None if options.no_intervals else options.level, "offset": options.offset}
    shared |= {} if options.random is None else {"random": options.random}
    parts = {
        _quantile_name(q): fit.quantile(table, q, method=options.method, **shared)
        for q in options.quantiles
    }
    for text in options.exceedance:
        parts[f"above_{text}"] = fit.exceedance(table, _outcome_value(text, fit.labels), **shared)
    if options.mean:
        parts["mean"] = fit.mean(table, **shared)
    flagged = (
        any(fit.n_censored.values())
        or fit._model.strata is not None
        or fit._model.bin_means is not None
    )
    return {
        name if column == "estimate" else f"{name}_{column}": part[column].to_numpy()
        for name, part in parts.items()
        for column in ("estimate", "lower", "upper", "censored")
        if column in part and (column != "censored" or flagged)
    }


@torch.no_grad()
def _from_network(
    predict: Callable[[pd.DataFrame], OutcomeDistribution],
    head: Head,
    labels: list[Any] | None,
    options: argparse.Namespace,
    table: pd.DataFrame,
) -> dict[str, Any]:
    dist = predict(table)
    if options.mean and (labels or not head.has_mean):
        raise ValueError(_NO_MEAN)
    if options.method is not None:
        raise ValueError(
            "--method is for linear fits. A network's quantiles are never interpolated."
        )
    if not all(0 <= q <= 1 for q in options.quantiles):
        raise ValueError("--quantiles are probabilities. Use numbers from 0 to 1.")
    columns = {}
    for q in options.quantiles:
        values, name = dist.icdf(q), _quantile_name(q)
        # A smooth head extrapolates into a censored end, of which the data give only the bound.
        censored = head.in_censored_end(values)
        values = torch.where(censored, values.clamp(*head.levels[[0, -1]].tolist()), values)
        columns[name] = values.cpu().numpy()
        if labels:
            columns[name] = nearest_labels(columns[name], labels)
        if not head.has_mean:
            columns[f"{name}_censored"] = censored.cpu().numpy()
    for text in options.exceedance:
        y = _outcome_value(text, labels)
        y = label_codes(y, labels, "--exceedance") if labels else y
        unknown = head.transformation(y).isnan() | (head.bounds[1] == y)
        columns[f"above_{text}"] = dist.sf(y).masked_fill(unknown, np.nan).cpu().numpy()
    return {**columns, "mean": dist.mean.cpu().numpy()} if options.mean else columns


def _quantile_name(q: float) -> str:
    return "median" if q == 0.5 else f"q{q:g}"


def _outcome_value(text: str, labels: list[Any] | None) -> Any:
    if labels is not None:
        return next((label for label in labels if str(label) == text), text)
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"--exceedance: {text!r} is not a number. Give outcome values.") from None
