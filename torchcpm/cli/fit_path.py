"""``torchcpm fit-path``."""

import argparse
import sys
from typing import Any

import pandas as pd

from torchcpm.cli.arguments import parse
from torchcpm.cli.fit import _own_order, _read
from torchcpm.cli.options import bound, require_new_file
from torchcpm.io import columns as cols
from torchcpm.io.writer import require_destination, write_table
from torchcpm.linear import PathFit, fit_path

_PASSED = ("link", "weights", "offset", "cluster", "l1_ratio", "min_ratio", "seed", "device")
_STANDARD_OUTPUT = ("-", "/dev/stdout")


def run(options: argparse.Namespace) -> int:
    require_new_file("--save", options.save, options.data)
    require_new_file("--output", options.output, options.data)
    if options.output is not None:
        require_destination(options.output)
        if options.output == options.save:
            raise ValueError("--output and --save name the same file. Choose two.")
    if options.lambdas and options.n_lambdas is not None:
        raise ValueError("--lambdas gives their values, so leave out --n-lambdas.")
    folds, factors = _folds(options.folds), _factors(options.penalty_factors)
    # The table is read as for fit, with that command's further flags at their defaults.
    as_for_fit = vars(parse(["fit", "-", "--formula="], "")) | vars(options)
    if isinstance(folds, str):
        as_for_fit["cluster"] = options.cluster or folds
    table = _read(argparse.Namespace(**as_for_fit))[0]
    order = options.order or _own_order(table, options.formula)
    path = fit_path(
        options.formula,
        data=table,
        bounds=options.bounds and [bound(text, order) for text in options.bounds],
        lambdas=options.lambdas or (100 if options.n_lambdas is None else options.n_lambdas),
        folds=folds,
        penalty_factors=factors,
        together=not options.separately,
        progress=options.progress,
        **{name: getattr(options, name) for name in _PASSED},
    )
    try:
        if options.save:
            path.save(options.save)
        if options.output:
            write_table(_coefficients(path), options.output)
    finally:
        taken = options.save in _STANDARD_OUTPUT or options.output in _STANDARD_OUTPUT
        print(path.summary(), file=sys.stderr if taken else sys.stdout)
    return 0


def _folds(text: str) -> Any:
    if text.lower() == "none":
        return None
    return text if (number := cols.as_number(text)) is None else number


def _factors(pairs: list[str]) -> dict[str, float]:
    factors = {}
    for pair in pairs:
        name, _, text = pair.rpartition("=")
        if not name or (number := cols.as_number(text)) is None:
            raise ValueError(f"--penalty-factors: {pair!r} is not TERM=FACTOR, such as age=0.")
        factors[name] = float(number)
    return factors


def _coefficients(path: PathFit) -> pd.DataFrame:
    """A line for each coefficient that is not zero, and a blank one for a lambda with none."""
    beta, table = path.beta.cpu().numpy(), path.table()
    if path.best_lambda is not None:
        table["best"] = table["lambda"] == path.best_lambda
        table["one_se"] = table["lambda"] == path.one_se_lambda
    steps, columns = beta.nonzero()
    found = {"name": pd.Index(path.names)[columns], "estimate": beta[steps, columns]}
    return table.join(pd.DataFrame(found, steps)).reset_index(drop=True)
