"""``torchcpm predict``: one line for each row of the table."""

import argparse
import contextlib
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchcpm.cli.options import category_named, data_path, read_options, require_new_file
from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads import Head
from torchcpm.inputs.messages import warn
from torchcpm.io import archive
from torchcpm.io import columns as cols
from torchcpm.io.atomic import is_stream
from torchcpm.io.reader.file import TableFile, errors_named
from torchcpm.io.reader.formats import states_its_encoding
from torchcpm.io.reader.options import is_tied
from torchcpm.io.reader.source import content_of, unpacked
from torchcpm.io.writer import require_destination, write_table
from torchcpm.linear import Fit, PathFit, PooledFit, load
from torchcpm.linear.design.rows import texts_of
from torchcpm.linear.path import model as path_model
from torchcpm.outcomes import label_codes, nearest_labels
from torchcpm.tabular import model as table_model
from torchcpm.tabular.features import Features

_ALWAYS_REMEMBERED = ("missing", "not_missing", "value_labels")
_NO_RANDOM = "--random is for a linear fit with random effects. Leave it out."
_NO_MEAN = "--mean: a censored or categorical outcome has no known mean. Use --quantiles."


class _Model(NamedTuple):
    """``variables`` are the columns it reads, with any categories; ``required`` take no gaps."""

    predict: Callable[[argparse.Namespace, pd.DataFrame], dict[str, Any]]
    variables: dict[str, list[Any] | None]
    required: list[str]
    reading: dict[str, Any]


def run(options: argparse.Namespace) -> int:
    require_new_file("--output", options.output, options.data, options.model)
    require_destination(options.output)
    if options.model == options.data == "-":
        raise ValueError("Only one of the model and the data can come from standard input.")
    with tempfile.TemporaryDirectory() as folder:
        path = options.model
        if is_stream(path) or path == "/dev/stdin":
            # A model file is read out of order, which a pipe does not allow.
            (path := Path(folder) / "model").write_bytes(content_of(options.model))
        model = _open_model(options, path)
    table, kept = _read(options, model)
    gaps = table[model.required].isna()
    complete = table[~gaps.any(axis=1)]
    if len(complete) < len(table):
        counts = ", ".join(f"{name!r}: {count:,}" for name, count in gaps.sum().items() if count)
        if not len(complete):
            raise ValueError(f"Every row lacks a predictor ({counts}). Fill some in.")
        warn(
            f"{len(table) - len(complete):,} of {len(table):,} rows lack a predictor ({counts}), "
            "so their predictions are blank."
        )
    result = pd.DataFrame(model.predict(options, complete), complete.index)
    if len(complete) < len(table):
        exact = {"b": "boolean", "i": "Int64"}
        result = result.astype(
            {k: exact.get(dtype.kind, dtype) for k, dtype in result.dtypes.items()}
        )
    result = result.reindex(table.index).reset_index(names="row")
    kept = kept.reset_index(drop=True).rename(
        columns=lambda name: f"data_{name}" if name in result else name
    )
    write_table(pd.concat([kept, result], axis=1), options.output)
    return 0


def _read(options: argparse.Namespace, model: _Model) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The fitted file's codes always hold. Its layout is used where this file's is unclear."""
    path = data_path(options.data)
    keep = list(dict.fromkeys(options.keep))
    known = {name: labels for name, labels in model.variables.items() if labels}
    with errors_named(path):
        content = unpacked(content_of(path))
    codes = {name: model.reading[name] for name in _ALWAYS_REMEMBERED if name in model.reading}
    if not _shows_its_encoding(content):
        codes["encoding"] = model.reading.get("encoding")

    def attempt(remembered: dict[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
        chosen = read_options(options, remembered)
        file = TableFile(path, chosen, [*model.variables, *keep], content, model.reading)
        file.name_columns_as_text()
        # A code may be tied to a column that only the fitted file had.
        missing = [c for c in codes.get("missing", ()) if not is_tied(c) or file.tied_to(c)]
        file.options = replace(file.options, missing=(*missing, *options.missing))
        table = file.table(known, model.variables, keep)
        cols.require_columns(table, model.variables, "data")
        cols.require_columns(pd.DataFrame(columns=file.columns), keep, "data")
        return table, file.as_written[keep]

    try:
        return attempt(codes)
    except ValueError as error:
        layout = {name: model.reading.get(name) for name in ("delimiter", "header_row", "sheet")}
        with contextlib.suppress(ValueError):
            return attempt(codes | layout)
        raise error from None


def _shows_its_encoding(content: bytes) -> bool:
    """Whether it is valid UTF-8, is marked as UTF-16, or is of a format that names its own."""
    return (
        content.startswith((b"\xff\xfe", b"\xfe\xff"))
        or states_its_encoding(content)
        or content.decode(errors="ignore").encode() == content
    )


def _open_model(options: argparse.Namespace, path: Any) -> _Model:
    kind = archive.kind_of(path)
    if options.random is not None and kind in (None, table_model.KIND, path_model.KIND):
        raise ValueError(_NO_RANDOM)
    if options.at is not None and kind != path_model.KIND:
        raise ValueError("--lambda is for a model from fit-path. Leave it out.")
    if kind == table_model.KIND:
        saved = table_model.read(path, options.device, None)[0]
        predict = partial(_from_head, saved.predict_codes, saved.head, saved.labels)
        return _Model(predict, saved.features.categories, [], {})
    if kind is not None:
        fit = load(path, options.device, trust_formula=options.trust_formula)
        return (
            _path_model(fit, options) if isinstance(fit, PathFit) else _linear_model(fit, options)
        )
    from torchcpm.lightning import TabularCPM

    model = TabularCPM.load(path, options.device)
    assert model.encoder is not None
    offset = {model.offset_column: None} if model.offset_column else {}
    variables = {**offset, **model.encoder.categories}
    predict = partial(_from_head, lambda table: model._distribution(model._eta_of(table)))
    required = list(offset if isinstance(model.encoder, Features) else variables)
    return _Model(partial(predict, model.head, model.labels), variables, required, model.reading)


def _linear_model(fit: Fit | PooledFit, options: argparse.Namespace) -> _Model:
    model = fit._model
    column = options.offset or model.sample.offset_column
    variables: dict[str, list[Any] | None] = {column: None} if column else {}
    variables |= model.parts.variables
    variables |= {name: texts_of(labels) for name, labels in model.baselines.variables.items()}
    if options.random is not None and not model.parts.grouping_columns:
        raise ValueError(_NO_RANDOM)
    required = list(variables)
    if options.random == "group":
        variables |= {
            name: texts_of(labels) for name, labels in model.parts.optional_columns.items()
        }
    return _Model(partial(_from_fit, fit), variables, required, model.sample.reading)


def _path_model(path: PathFit, options: argparse.Namespace) -> _Model:
    text, design = options.at or "best", path._model.design
    at = text if text in ("best", "1se") else cols.as_number(text)
    if at is None:
        raise ValueError(f"--lambda is {text!r}. Use best, 1se or a number.")
    column = options.offset or design.offset_column
    variables = ({column: None} if column else {}) | design.variables
    distribution = partial(path.distribution, at=at, offset=column)
    predict = partial(_from_head, distribution, path.head(at), path.labels)
    return _Model(predict, variables, list(variables), design.reading)


def _from_fit(
    fit: Fit | PooledFit, options: argparse.Namespace, table: pd.DataFrame
) -> dict[str, Any]:
    levels = fit._model.baselines.levels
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
    flagged = any(fit.n_censored.values()) or fit._model.features & {"strata", "truncation", "bins"}
    return {
        name if column == "estimate" else f"{name}_{column}": part[column].to_numpy()
        for name, part in parts.items()
        for column in ("estimate", "lower", "upper", "censored")
        if column in part and (column != "censored" or flagged)
    }


@torch.no_grad()
def _from_head(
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
            "--method is for linear fits. A network's or a path's quantiles are never interpolated."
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
    # Six digits would give 0.9999999 the name of 1.
    return "median" if q == 0.5 else f"q{q:g}" if float(f"{q:g}") == q else f"q{q}"


def _outcome_value(text: str, labels: list[Any] | None) -> Any:
    if labels is not None:
        label = category_named(text, labels)
        return text if label is None else label
    if (number := cols.as_number(text)) is None:
        raise ValueError(f"--exceedance: {text!r} is not a number. Give outcome values.")
    return number if 2**53 < abs(number) < 2**63 else float(text)
