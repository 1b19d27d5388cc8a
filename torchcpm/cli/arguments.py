"""Every command's flags."""

import argparse
import re
from typing import Any, NoReturn

from torchcpm.links import LINKS

METHODS = ["interpolated", "discrete"]
KINDS = ["population", "typical", "group"]


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # Let -inf and -1e-3 be values, not flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def parse(arguments: list[str], version: str) -> argparse.Namespace:
    parser = Parser(prog="torchcpm", description="Cumulative probability models.")
    parser.add_argument("--version", action="version", version=f"torchcpm {version}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="{fit,fit-many,fit-path,predict,train}"
    )
    _add_fit(commands.add_parser("fit", help="fit a linear model to a table"))
    _add_fit_many(
        commands.add_parser("fit-many", help="fit many outcomes, or scan many predictors")
    )
    _add_fit_path(commands.add_parser("fit-path", help="fit the lasso or elastic net"))
    _add_predict(commands.add_parser("predict", help="predict a table's rows from a saved model"))
    commands.add_parser("train", help="train a network on a table, with Lightning")
    return parser.parse_args(arguments)


def _add_table(parser: argparse.ArgumentParser) -> None:
    formats = "a text, xlsx, Parquet, Feather, Stata, SAS or SPSS file"
    parser.add_argument("data", help=f"{formats}; - is standard input, and nhanes the example")
    add = parser.add_argument_group("reading the file (each is detected if it can be)").add_argument
    add("--delimiter", metavar="CHAR", help="between cells, such as ';', tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--encoding", help="such as utf-8, cp1252 or cp1251")
    add("--header-row", type=int, metavar="N", help="the row of names, from 1")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add("--missing", **several, metavar="CODE", help="such as -999; or age=99, for one column")
    add("--not-missing", **several, metavar="CODE", help="such as NA, for Namibia")
    add("--skip-rows", **several, type=int, metavar="N", help="rows to leave out, from 1")
    add("--keep-rows", **several, type=int, metavar="N", help="rows that only look like totals")
    either = argparse.BooleanOptionalAction
    add("--row-names", action=either, help="whether rows start with a name that the header lacks")
    add("--value-labels", action=either, help="whether to use Stata's and SPSS's; by default, yes")


def _add_outcome(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--link", choices=list(LINKS), default="logit")
    add("--bounds", nargs=2, metavar=("L", "U"), help="censor Y <= L and Y >= U; 'none' is open")
    add("--limit", metavar="VALUE", help="the detection limit of ND or BDL: a number or a column")


def _add_rows(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--weights", metavar="COLUMN", help="frequency weights, or a survey's")
    add("--offset", metavar="COLUMN")
    add("--cluster", metavar="COLUMN", help="use cluster-robust standard errors")
    add("--robust", action="store_true", help="use sandwich standard errors")


def _add_survey(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "a survey's design (any of these implies --survey)"
    ).add_argument
    add("--survey", action="store_true", help="--weights are sampling weights")
    add("--psu", metavar="COLUMN", help="the primary sampling units, numbered within strata")
    add("--survey-strata", metavar="COLUMN", help="the strata within which those were drawn")
    add("--population", metavar="VALUE", help="a stratum's PSUs in all: a column or a number")
    add(
        "--domain", metavar="COLUMN[=VALUE]", help="fit the rows where it is true, or has the value"
    )
    add(
        "--replicates", nargs="+", metavar="NAME", help="replicate weights; or 'rw*', or FIRST:LAST"
    )
    add("--replicate-scale", nargs="+", type=float, metavar="SCALE", help="one, or one for each")


def _add_running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", help="such as cuda")
    add("--progress", action="store_true", help="show progress on standard error")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_table(parser)
    add = parser.add_argument
    add("--formula", required=True, help="such as 'y ~ rcs(age, 4) + sex'")
    _add_outcome(parser)
    add("--flag", metavar="COLUMN[=CODE]", help="a column that marks non-detects, as with < or U")
    add("--order", nargs="+", metavar="LABEL", help="a text outcome's categories, lowest first")
    _add_rows(parser)
    _add_survey(parser)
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
    _add_running(parser)
    add("--json", action="store_true", help="print one JSON object instead of the summary")
    add("--save", metavar="MODEL", help="write the fit, for torchcpm predict")
    add("--no-rows", action="store_true", help="save it without the rows, to share it")
    add("--saved-levels", type=int, metavar="N", help="and without any one row's outcome")


def _add_fit_many(parser: argparse.ArgumentParser) -> None:
    _add_table(parser)
    add = parser.add_argument
    add("--formula", required=True, help="the right-hand side, such as 'age + sex'")
    add("--outcomes", required=True, nargs="+", metavar="NAME", help="or 'met_*', or FIRST:LAST")
    add("--candidates", nargs="+", default=[], metavar="NAME", help="predictors to try one by one")
    _add_outcome(parser)
    add("--limits", metavar="FILE", help="two columns: each outcome's name and detection limit")
    _add_rows(parser)
    _add_survey(parser)
    _add_running(parser)
    add("--anova", action="store_true", help="test each term, instead of each coefficient")
    add("--output", default="-", metavar="FILE", help="its extension picks the format")


def _add_fit_path(parser: argparse.ArgumentParser) -> None:
    _add_table(parser)
    add = parser.add_argument
    add("--formula", required=True, help="such as 'y ~ .', for all the other columns")
    _add_outcome(parser)
    add("--flag", metavar="COLUMN[=CODE]", help="a column that marks non-detects, as with < or U")
    add("--order", nargs="+", metavar="LABEL", help="a text outcome's categories, lowest first")
    add("--weights", metavar="COLUMN")
    add("--offset", metavar="COLUMN")
    add("--cluster", metavar="COLUMN", help="keep each cluster's rows in one fold")
    add("--l1-ratio", type=float, default=1.0, metavar="R", help="1 is the lasso, and 0 a ridge")
    add("--n-lambdas", type=int, metavar="N", help="default: 100")
    add("--min-ratio", type=float, metavar="R", help="the last lambda over the first")
    add("--lambdas", nargs="+", type=float, metavar="VALUE", help="instead of those two")
    add("--penalty-factors", nargs="+", default=[], metavar="TERM=FACTOR", help="0 is unpenalised")
    add("--separately", action="store_true", help="let a term's columns enter one by one")
    add("--folds", default="5", metavar="N", help="a count, a column of labels, or 'none'")
    add("--seed", type=int, default=0, help="for the folds")
    _add_running(parser)
    add("--output", metavar="FILE", help="write the coefficients that are not zero, by lambda")
    add("--save", metavar="MODEL", help="write the path, for torchcpm predict")


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="from fit --save, fit-path --save, train, or a deep estimator's save")
    _add_table(parser)
    add("--quantiles", nargs="+", type=float, default=[0.5], metavar="Q", help="default: 0.5")
    add("--method", choices=METHODS, help="of a linear fit's quantiles; discrete suits scores")
    add("--exceedance", nargs="+", default=[], metavar="Y", help="add P(outcome > Y)")
    add("--mean", action="store_true", help="add the mean")
    add("--random", choices=KINDS, help="with random effects; default: population")
    add(
        "--lambda",
        dest="at",
        metavar="VALUE",
        help="of a path: best (the default), 1se or a number",
    )
    add("--level", type=float, default=0.95, help="of a linear fit's confidence intervals")
    add("--no-intervals", action="store_true", help="leave them out, which is faster")
    add("--offset", metavar="COLUMN", help="if a linear fit does not know its offset's column")
    add("--keep", nargs="+", default=[], metavar="COLUMN", help="copy columns, such as an ID")
    add("--output", default="-", metavar="FILE", help="its extension picks the format")
    add("--device", default="cpu")
    add("--trust-formula", action="store_true", help="let the model's formula run any Python")
