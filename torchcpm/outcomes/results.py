"""Results as laboratories write them: 1.2, <0.5, 0.5 U, ND."""

import re
from typing import Any

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
LAB_RESULT = re.compile(rf"\s*(<=|>=|<|>|≤|≥)?\s*{_NUMBER}\s*")
# U marks an undetected result at its limit, and J an estimated value.
_QUALIFIED = re.compile(
    rf"\s*(?:(ND)\s*[(<]+\s*{_NUMBER}\s*\)?|<?\s*{_NUMBER}\s*(UJ?)|{_NUMBER}\s*J)\s*"
)
_LIMIT = r"(?:l?lo[dqr]|m?dl|m?rl|p?ql|eql|detectionlimit)"
_WORD = re.compile(
    rf"<?nd|uj?|b(?:lq|ld)|(?:<=?|≤|b|below){_LIMIT}|(?:not|non|un)detect(?:ed|able)?"
)


def is_non_detect(cell: Any) -> bool:
    """Whether it is a word for a result under a limit that it does not give."""
    return isinstance(cell, str) and bool(_WORD.fullmatch(re.sub(r"[\s._/-]", "", cell).lower()))


def read_result(cell: Any) -> tuple[str, float] | None:
    """A result's sign, which is empty for a plain number, and its value."""
    if match := LAB_RESULT.fullmatch(str(cell)):
        return match[1] or "", float(match[2])
    if match := _QUALIFIED.fullmatch(str(cell)):
        return "<" if match[1] or match[4] else "", float(match[2] or match[3] or match[5])
    return None
