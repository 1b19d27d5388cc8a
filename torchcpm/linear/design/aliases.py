"""A formula as text, before formulaic reads it: its brackets, its size and its column names.

Python would refuse, merge or respell awkward names, so those are hidden behind aliases. Formulas
are stored and shown with the real names, in backticks. formulaic sees only aliases.
"""

import keyword
import math
import re
from collections.abc import Container, Iterator
from itertools import accumulate, pairwise

_TOKEN = re.compile(
    r"""Q\(\s*(?P<quote>["'])(?P<quoted>.+?)(?P=quote)\s*\)"""
    r"""|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
    r"|`(?P<ticked>[^`]+)`|(?P<bare>[^\W\d][\w.]*)"
)
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_ALIAS = re.compile(r"_column_((?:[0-9a-f]{2})+)_")


def alias(name: str) -> str:
    plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if plain and not _ALIAS.search(name) else disguised(name)


def disguised(name: str) -> str:
    return f"_column_{name.encode().hex()}_"


def with_aliases(text: str, columns: Container[str] = ()) -> str:
    """Replace quoted names, and any of ``columns`` written bare, such as wt.kg."""

    def replace(token: re.Match[str]) -> str:
        name = token["quoted"] or token["ticked"]
        if name is None and token["bare"] is not None and token["bare"] in columns:
            name = token["bare"]
        return token[0] if name is None else alias(name)

    return _TOKEN.sub(replace, text)


def with_names(text: str, tick: str = "") -> str:
    return _ALIAS.sub(lambda match: f"{tick}{bytes.fromhex(match[1]).decode()}{tick}", text)


def names_in(text: str) -> set[str]:
    """Every word of a formula that might be a column."""
    return {t["quoted"] or t["ticked"] or t["bare"] for t in _TOKEN.finditer(text)} - {None}


def without_quoted(text: str) -> str:
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def bracket_depths(text: str) -> list[int]:
    """How many brackets are open after each character."""
    return list(accumulate((c in "([{") - (c in ")]}") for c in without_quoted(text)))


def _marks(text: str, characters: str) -> list[int]:
    outside = zip(without_quoted(text), bracket_depths(text), strict=True)
    return [i for i, (c, depth) in enumerate(outside) if c in characters and not depth]


def split_outside(text: str, character: str) -> list[str]:
    marks = [-1, *_marks(text, character), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in pairwise(marks)]


def summands(text: str) -> Iterator[tuple[str, str]]:
    text = f"+{text}"
    marks = [*_marks(text, "+-"), len(text)]
    for start, stop in pairwise(marks):
        if piece := text[start + 1 : stop].strip():
            yield text[start], piece


def most_terms(text: str, columns: int) -> float:
    """At most how many terms the right side of a formula expands to. A dot is ``columns``."""
    total = 0.0
    for _, summand in summands(text):
        count = 0.0
        for crossed in split_outside(re.sub(r"\*\*", "^", summand), "*"):
            product = math.prod(_terms_in(each, columns) for each in split_outside(crossed, ":/"))
            count += product + count * product
        total += count
    return total


def _terms_in(operand: str, columns: int) -> float:
    base, *powers = split_outside(operand, "^")
    count = float(columns if base == "." else 1)
    if base.startswith("(") and base.endswith(")"):
        count = most_terms(base[1:-1], columns)
    power = math.prod(float(each) for each in powers if each.isdigit())
    return math.inf if count > 1 and power * math.log(count) > 50 else count**power
