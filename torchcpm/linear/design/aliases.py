"""Hide awkward column names from Python, which would refuse, merge or respell them.

Formulas are stored and shown with the real names, in backticks. formulaic sees only aliases.
"""

import keyword
import re
from collections.abc import Container

_TOKEN = re.compile(
    r"""Q\(\s*(?P<quote>["'])(?P<quoted>.+?)(?P=quote)\s*\)"""
    r"""|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
    r"|`(?P<ticked>[^`]+)`|(?P<bare>[^\W\d][\w.]*)"
)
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
