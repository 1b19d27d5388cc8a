"""Cut a delimited text file into cells, whatever its encoding and delimiter."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection

from torchcpm.io.reader.cells import looks_numeric
from torchcpm.io.reader.header import SAMPLE_LINES, Lines, count_wanted, filled_lines

_DELIMITERS = ("\t", ";", ",", "|")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decode(content: bytes, encoding: str | None) -> str:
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
        if "\0" not in text:
            return unicodedata.normalize("NFC", text.rstrip("\x1a"))
    raise ValueError(
        f"it is not text in {' or '.join(choices)}. Name its encoding with --encoding, or save it "
        "as CSV, xlsx or Parquet."
    )


def _mostly_utf8(content: bytes) -> bool:
    readable = content.decode("utf-8", "ignore")
    unreadable = len(content) - len(readable.encode())
    return sum(not letter.isascii() for letter in readable) > unreadable


def text_lines(
    text: str, delimiter: str | None, header_row: int | None, wanted: Collection[str]
) -> tuple[Lines, str]:
    delimiter = {"\\t": "\t", "tab": "\t"}.get(delimiter or "", delimiter)
    # Excel may name the delimiter on a line of its own.
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    if delimiter is None:
        delimiter = _find_delimiter(text, header_row, wanted)
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter {delimiter} is not one character. Try ',', ';' or tab.")
    return _split(text, delimiter), delimiter


def _split(text: str, delimiter: str) -> Lines:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    lines = filled_lines((reader.line_num, row) for row in reader)
    if lines and text.count('"') % 2 and any("\n" in str(c).strip() for c in lines[-1][1]):
        start = lines[-2][0] + 1 if len(lines) > 1 else 1
        raise ValueError(f"a quote opened near row {start} is never closed. Close or remove it.")
    if '"' in text:
        _refuse_swallowed_rows(text, lines, delimiter)
    return lines


def _refuse_swallowed_rows(text: str, lines: Lines, delimiter: str) -> None:
    """Two stray quotes make one cell of all the rows between them."""
    physical = re.split(r"\r\n|\r|\n", text)
    for last, row in lines:
        breaks = sum(len(re.findall(r"\r\n|\r|\n", cell)) for cell in row if not cell.isprintable())
        if not breaks or len(row) < 2:
            continue
        spanned = [line.split(delimiter) for line in physical[last - breaks - 1 : last]]
        numeric = [i for i, cell in enumerate(row) if looks_numeric(cell)]
        records = sum(
            len(cells) == len(row) and any(looks_numeric(cells[i]) for i in numeric)
            for cells in spanned
        )
        if records >= max(2, len(spanned) / 2):
            raise ValueError(
                f"a quote in row {last - breaks} closes only in row {last}, which makes one cell "
                "of the rows between. Remove those quotes."
            )


def _find_delimiter(text: str, header_row: int | None, wanted: Collection[str]) -> str:
    """The one that cuts out the wanted names, and most rows into as many cells as the header."""
    start = (header_row or 1) - 1
    sample = [line for line in text[:1_000_000].splitlines()[start:] if line.strip()]
    scores = {}
    for delimiter in (*_DELIMITERS, " "):
        rows = list(csv.reader(sample[:SAMPLE_LINES], delimiter=delimiter, skipinitialspace=True))
        for width, count in Counter(map(len, rows)).most_common(1):
            regular = [row for row in rows if len(row) == width]
            names = max(count_wanted(row, wanted) for row in regular)
            if names > 1 or (delimiter != " " and (names or width > 1)):
                textual = not any(map(looks_numeric, regular[0]))
                scores[delimiter] = (names, width > 1, textual, round(count / len(rows), 1))
    # On a tie the comma loses: it also occurs in names, and as the decimal mark.
    return max(scores, key=scores.__getitem__, default=",")
