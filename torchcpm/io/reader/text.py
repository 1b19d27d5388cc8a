"""Bring a text file to UTF-8, and find its delimiter from its first lines."""

import codecs
import contextlib
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from itertools import islice

import numpy as np

from torchcpm.io.reader.encodings import doubt_western
from torchcpm.io.reader.header import SAMPLE_LINES, Layout, Lines, count_wanted
from torchcpm.io.reader.numbers import looks_numeric

# A space stands for any run of spaces and tabs.
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_BYTES = 2**23
_QUOTED = rb'"[^"]*+(?:""[^"]*+)*+"'
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    if encoding is None and content.isascii() and b"\0" not in content:
        return content.rstrip(b"\x1a")
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    sample = content[:2000]
    if encoding or marked:
        choices = [encoding or marked or ""]
    elif sample.count(0) > len(sample) // 4:
        choices = ["utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"]
    else:
        choices = ["utf-8", "cp1252"]
    for name in choices:
        try:
            text = content.decode(name).removeprefix("\ufeff")
        except UnicodeDecodeError as error:
            # Windows-1252 would accept this too, and garble the part that is UTF-8.
            if len(choices) > 1 and name == "utf-8" and _mostly_utf8(content):
                row = content.count(b"\n", 0, error.start) + 1
                raise ValueError(
                    f"it is UTF-8 except for a byte in row {row}. Mend it, or pass --encoding."
                ) from None
            continue
        except LookupError:
            raise ValueError(f"--encoding {name} is unknown. Try utf-8 or cp1252.") from None
        if 0 < text.count("\0") < 4 and name == "utf-8":
            row = text.count("\n", 0, text.index("\0")) + 1
            raise ValueError(f"it has a NUL character in row {row}. Remove it.")
        if "\0" not in text:
            if encoding is None and name == "cp1252":
                doubt_western(text)
            return unicodedata.normalize("NFC", text.rstrip("\x1a")).encode()
    raise ValueError(
        f"it is not text in {' or '.join(choices)}. Name its encoding with --encoding, or save it "
        "as CSV, xlsx or Parquet."
    )


def _mostly_utf8(content: bytes) -> bool:
    readable = content.decode("utf-8", "ignore")
    unreadable = len(content) - len(readable.encode())
    return sum(not letter.isascii() for letter in readable) > unreadable


def delimited(
    text: bytes, delimiter: str | None, header_row: int | None, wanted: Collection[str]
) -> tuple[bytes, str]:
    """The delimiter, and the text with plain line ends and no padding that would hide a quote."""
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter or "", delimiter)
    # Excel may name the delimiter on a line of its own.
    if hint := re.match(rb'"?sep=(.)"?(?=\n)', text):
        delimiter, text = delimiter or hint[1].decode(), text[hint.end() :]
    delimiter = delimiter or _find_delimiter(text[:_SAMPLE_BYTES], header_row, wanted)
    if len(delimiter) != 1 or delimiter in '"\n\r\0':
        raise ValueError(
            f"--delimiter {delimiter!r} is not one character that can part cells. "
            "Try ',', ';' or tab."
        )
    if not delimiter.isascii():
        cell_or_mark = rb"((?:^|(?<=%s)) *%s)|%s" % (
            delimiter.encode(),
            _QUOTED,
            delimiter.encode(),
        )
        text = re.sub(cell_or_mark, lambda match: match[1] or b"\x1e", text, flags=re.MULTILINE)
        delimiter = "\x1e"
    return _unpadded(text, delimiter), delimiter


def first_lines(text: bytes, delimiter: str, start: int = 0) -> Lines:
    """Some filled rows after line ``start``, each with the number of its last line."""
    lines = islice(io.BytesIO(text), start, None)
    reader = csv.reader((line.decode(errors="replace") for line in lines), delimiter=delimiter)
    rows = ((start + reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return list(islice((each for each in rows if any(each[1])), SAMPLE_LINES))


def layout_of(text: bytes, delimiter: str, lines: Lines) -> Layout:
    start = re.match(rb'"[^\n]*\n("[^\n]*)', text)
    if start is None or len(lines) < 2:
        return Layout(has_tabs=delimiter == "\t")
    # Spaces also occur within cells, so they do not show where one starts.
    all_quoted = delimiter != " " and all(
        cell.startswith(b'"') for cell in start[1].split(delimiter.encode()) if cell
    )
    return Layout(
        quoted_as_by_r=not all_quoted and len(lines[0][1]) + 1 == len(lines[1][1]),
        all_quoted=all_quoted,
        has_tabs=delimiter == "\t",
    )


def lacks_last_cell(text: bytes, lines: Lines) -> bool:
    """Whether R's quoted row names fill up rows whose empty last cell is only a trailing space."""
    as_by_r = re.match(rb'"[^\n]*"\r?\n"\d+" [^\n]* \r?\n', text)
    return as_by_r is not None and len(lines) > 1 and len(lines[0][1]) == len(lines[1][1])


def _unpadded(text: bytes, delimiter: str) -> bytes:
    if delimiter != " ":
        start = rb"(?m)(^|%s)" % re.escape(delimiter.encode())
        if b' "' not in text or not re.search(start + b' +"', text):
            return text
        # Each quoted cell is consumed whole, so that what it holds is never taken for padding.
        return re.sub(start + rb" *(%s)" % _QUOTED, rb"\1\2", text)
    # R's write.table escapes a quote with a backslash.
    letters = np.frombuffer(text.replace(b'\\"', b'""'), np.uint8).copy()
    gap = ((letters == 32) | (letters == 9)) & ~np.logical_xor.accumulate(letters == 34)
    letters[gap] = 32
    single = letters[~(gap & np.roll(gap, 1))].tobytes()
    return single.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")


def _find_delimiter(text: bytes, header_row: int | None, wanted: Collection[str]) -> str:
    """The one that cuts out the wanted names, and most rows into as many cells as the header."""
    start, scores = (header_row or 1) - 1, dict[str, tuple[float, ...]]()
    text = b"".join(islice(io.BytesIO(text), start, start + 4 * SAMPLE_LINES))
    for delimiter in _DELIMITERS:
        with contextlib.suppress(csv.Error):
            rows = [row for _, row in first_lines(_unpadded(text, delimiter), delimiter)]
            for width, count in Counter(map(len, reversed(rows))).most_common(1):
                # R names no column for its row names.
                regular = [row for row in rows if len(row) == width or 1 < len(row) == width - 1]
                names = max(count_wanted(row, wanted) for row in regular)
                textual, even = not any(map(looks_numeric, regular[0])), round(count / len(rows), 1)
                # Spaces also occur within cells, so they need more evidence.
                spaced = width > 1 and len(regular) > 0.9 * len(rows) and (names or not scores)
                if names > 1 or (spaced if delimiter == " " else names or width > 1):
                    scores[delimiter] = (names, width > 1, textual, even)
    # On a tie the comma loses: it also occurs in names, and as the decimal mark.
    return max(scores, key=scores.__getitem__, default=",")
