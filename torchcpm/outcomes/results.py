"""Results as laboratories write them: 1.2, <0.5, 0.5 U, ND, ND 0.5."""

import re
from typing import Any

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LIMIT = r"(?:l?lo[dqr]|m?dl|m?rl|p?ql|eql|detectionlimit)"
_WORD = re.compile(
    rf"<?nd|uj?|b(?:lq|ld)|(?:<=?|≤|b|below){_LIMIT}|(?:not|non|un)detect(?:ed|able)?"
)
# The next two also serve the file reader, so Arrow's regular expressions must understand them.
# A word for a non-detect that its limit follows.
BEFORE_LIMIT = (
    rf"(?i:<? *(?:nd|n\.d\.)|b(?:lq|ld)|(?:<=?|≤|b|below) *{_LIMIT}"
    r"|(?:not|non|un)[ -]?detect(?:ed)?)"
)
# U marks an undetected result at its limit. J marks an estimated value, which was detected.
AFTER_LIMIT = r"(?:UJ?|\(UJ?\)|ND|\(ND\))"

LAB_RESULT = re.compile(rf"\s*(<=|>=|<|>|≤|≥)?\s*({_NUMBER})\s*")
_ESTIMATE = re.compile(rf"\s*({_NUMBER})\s*J\s*")
# A hyphen straight after the word, as in ND-0.5, shows a range and not a negative limit.
_UNDETECTED = re.compile(
    rf"\s*(?:{BEFORE_LIMIT}\s*(?:[(\[<@:=][(<\s]*|(?![-+]))({_NUMBER})\s*[)\]]?"
    rf"|<?\s*({_NUMBER})\s*{AFTER_LIMIT})\s*"
)


def is_non_detect(cell: Any) -> bool:
    """Whether it is a word for a result under a limit that it does not give."""
    return isinstance(cell, str) and bool(_WORD.fullmatch(re.sub(r"[\s._/-]", "", cell).lower()))


def read_result(cell: Any) -> tuple[str, float] | None:
    """A result's sign, which is empty for a plain number, and its value."""
    text = str(cell)
    if match := LAB_RESULT.fullmatch(text):
        return match[1] or "", float(match[2])
    if match := _UNDETECTED.fullmatch(text):
        return "<", float(match[1] or match[2])
    if match := _ESTIMATE.fullmatch(text):
        return "", float(match[1])
    return None
