"""Excel's number formats, which may be all that shows a cell to be <0.5 or ND."""

import operator
import re
from functools import lru_cache
from typing import NamedTuple

from torchcpm.io.reader.numbers import NATIVE
from torchcpm.outcomes.results import is_non_detect, read_result

# Quoted text, an escaped character, padding, a bracket, the digits, or any other character.
_TOKEN = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|(?i:general)|[0#?.,]*[0#?][0#?.,]*|.', re.DOTALL)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) *([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\]")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}


class _Section(NamedTuple):
    """One part of a format. ``after`` is None if it shows only the fixed text ``before``."""

    condition: tuple[str, float] | None
    before: str
    after: str | None


def shown_result(value: float, style: str) -> str | None:
    """The censored result that the format makes of the value; None if it shows a plain number."""
    if style == "General":
        return None
    section, shown = _section_for(value, _sections(style))
    before = section.before.strip()
    if section.after is None:
        return before if is_non_detect(before) or _sign_of(before.replace(",", ".")) else None
    if re.fullmatch(r"UJ?|\(UJ?\)|ND", section.after.strip()) and not before:
        return f"{NATIVE}{shown} U"
    sign = _sign_of(f"{before}1")
    return f"{NATIVE}{sign}{shown}" if sign else None


def _sign_of(text: str) -> str:
    return (read_result(text) or ("", 0))[0]


def _section_for(value: float, sections: list[_Section]) -> tuple[_Section, float]:
    """The section that Excel would use, and the number as that section shows it."""
    if any(section.condition for section in sections):
        for section in sections:
            condition = section.condition
            if condition is None or _COMPARISONS[condition[0]](value, condition[1]):
                is_for_negatives = condition in (("<", 0), ("<=", 0))
                return section, abs(value) if is_for_negatives else value
        return _Section(None, "", ""), value
    if value < 0 and len(sections) > 1:
        # This section writes its own sign, so -0.5 may stand for <0.5.
        return sections[1], -value
    return sections[2 if value == 0 and len(sections) > 2 else 0], value


@lru_cache(maxsize=256)
def _sections(style: str) -> list[_Section]:
    sections = [_Section(None, "", None)]
    for token in _TOKEN.findall(style):
        section = sections[-1]
        if token == ";":
            sections.append(_Section(None, "", None))
        elif match := _CONDITION.fullmatch(token):
            sections[-1] = section._replace(condition=(match[1], float(match[2])))
        elif re.fullmatch(r"(?i)general|[0#?.,]*[0#?][0#?.,]*", token):
            sections[-1] = section._replace(after="")
        elif token[0] not in "[_*":
            text = token[1:].removesuffix('"') if token[0] in '"\\' else token
            if section.after is None:
                sections[-1] = section._replace(before=section.before + text)
            else:
                sections[-1] = section._replace(after=section.after + text)
    return sections
