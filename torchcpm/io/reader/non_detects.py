"""Give each non-detect its limit, so that it reads as a result such as <0.5."""

import re

import pandas as pd

from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.io import columns as cols
from torchcpm.outcomes.results import is_non_detect, read_result

_YES_OR_NO = {"0", "1", "y", "n", "yes", "no", "t", "f", "true", "false"}


def with_limits(
    table: pd.DataFrame, outcome: str, limit: str | float | None, flag: str | None
) -> pd.Series:
    """``flag`` is a column, or ``column=code``. A flagged row's limit may be its own value."""
    results = table[outcome].astype(object)
    below, above = results.map(is_non_detect).astype(bool), pd.Series(False, results.index)
    limits = (
        cols.as_numbers(table[limit])
        if isinstance(limit, str)
        else pd.Series(limit, results.index, float)
    )
    own = results.map(lambda cell: (read_result(cell) or (None, None))[1]).astype(float)
    if flag is not None:
        flagged, above = _flags(table, flag)
        below |= flagged
        # A flagged 0 is a placeholder, and no limit.
        limits = limits.fillna(own.where(own != 0))
    if len(rows := results.index[(below & limits.isna()) | (above & own.isna())]):
        raise ValueError(
            f"{outcome!r} has {counted(len(rows), 'non-detect')} with no limit (row "
            f"{listed(rows, 3)}). Give it with --limit, as a number or a column that has it."
        )
    if not (below.any() or above.any()):
        return table[outcome]
    return results.mask(below, "<" + limits.map(str)).mask(above, ">" + own.map(str))


def flag_column(flag: str, columns: list[str]) -> str:
    return flag if flag in columns else flag.partition("=")[0]


def _flags(table: pd.DataFrame, flag: str) -> tuple[pd.Series, pd.Series]:
    name = flag_column(flag, list(table.columns))
    labels = cols.as_labels(table[name]).fillna("").astype(str)
    if name != flag:
        codes = flag[len(name) + 1 :].lower().split(",")
        # A column of TRUE and FALSE has been read as 1 and 0.
        codes += [{"true": "1", "false": "0"}.get(code, code) for code in codes]
        below = labels.str.lower().isin(codes)
    else:
        below = labels.map(_marks_non_detect).astype(bool)
    above, found = labels.isin([">", ">=", "≥"]), labels[labels != ""].unique()
    if not (below.any() or above.any()) or (
        name == flag and _YES_OR_NO & {v.lower() for v in found}
    ):
        raise ValueError(
            f"--flag: column {name!r} holds {listed(found) or 'nothing'}. Say which of those mark "
            f"a non-detect, as in --flag {name}=CODE."
        )
    others = labels[~below & ~above & ~labels.str.fullmatch(r"(?i)|=|J|D|detect(ed)?")].unique()
    if name == flag and len(others):
        warn(
            f"--flag: rows marked {listed(others)} in {name!r} count as detected. If not, "
            f"list every code for a non-detect, as in --flag {name}=U,X."
        )
    return below, above


def _marks_non_detect(label: str) -> bool:
    """Qualifiers may be combined, as in U,H or U*."""
    parts = [label, *re.split(r"[^A-Za-z]+", label)]
    return label.startswith(("<", "≤")) or any(is_non_detect(p) or p in ("LT", "JU") for p in parts)
