"""Text files: their encoding, their separator and their cells."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import polars as pl

from service.datasets.reading.grid import Grid, check_grid, unreadable
from service.datasets.schemas import ReadOptions
from service.runtime.errors import InvalidError
from service.runtime.settings import MEGABYTE, Settings

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# At a tie the earlier wins: a comma is the likeliest to be part of a cell.
_SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma"}
_NAMED = {"tab": "\t", "space": " "}
_DIRECTIVE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_HEAD_LINES = 200
_MIXED = "utf-8 with some cp1252"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error(_MIXED, _as_cp1252)


def read_delimited(
    path: Path, options: ReadOptions, settings: Settings, notes: list[str]
) -> tuple[Grid, str]:
    """The cells, and the separator."""
    plain = path.with_name("utf-8")
    has_quotes = _decode(path, plain, options.encoding, notes)
    with plain.open(encoding="utf-8") as file:
        head = list(islice(iter(lambda: file.readline(MEGABYTE), ""), _HEAD_LINES))
    directive = _DIRECTIVE.fullmatch(head[0]) if head else None
    given = options.separator or (directive and directive[1])
    separator = _NAMED.get(given, given) if given else _detect_separator(head)
    if separator != ",":
        notes.append(f"The separator is {_SEPARATORS.get(separator, repr(separator))}.")
    if has_quotes or separator == " " or not separator.isascii():
        grid = Grid.of_rows(_records(plain, separator), settings, is_ragged=True)
    else:
        grid = _split_quickly(plain, separator, settings)
    return grid.part(1) if directive else grid, separator


def _decode(path: Path, plain: Path, given: str | None, notes: list[str]) -> bool:
    """Writes the text as UTF-8 with one kind of line end. True if there is a quote in it."""
    for encoding in [given] if given else _likely_encodings(path):
        try:
            has_quotes = _transcode(path, plain, encoding)
        except UnicodeError:
            continue
        except (LookupError, TypeError):
            raise InvalidError("invalid_request", f"encoding: {given!r} is unknown.") from None
        if encoding != "utf-8":
            doubt = " If names look wrong, set `encoding`." if "cp1252" in encoding else ""
            notes.append(f"The text was read as {encoding}.{doubt}")
        return has_quotes
    raise unreadable(f"The file is not valid {given or 'UTF-8, UTF-16 or cp1252'}. Set `encoding`.")


def _likely_encodings(path: Path) -> list[str]:
    with path.open("rb") as file:
        start = file.read(MEGABYTE)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return [encoding]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes) and start.count(0) < 0.6 * len(start):
            return [encoding]
    # Rows that another program appended must not turn the rest of a UTF-8 file into nonsense.
    foreign = re.sub(r"[\0-\x7f]+", "", start.decode(errors="replace"))
    return ["utf-8", _MIXED if 2 * foreign.count("\ufffd") < len(foreign) else "cp1252"]


def _transcode(path: Path, plain: Path, encoding: str) -> bool:
    has_quotes = is_padded = False
    encoding, errors = ("utf-8", _MIXED) if encoding == _MIXED else (encoding, "strict")
    with path.open(encoding=encoding, errors=errors) as source, plain.open("wb") as target:
        while chunk := source.read(MEGABYTE):
            text = chunk.rstrip("\0\x1a")  # loggers pad with NUL, and DOS ends with Ctrl-Z
            if "\0" in text or (is_padded and text):
                raise unreadable("The file is neither text, Excel nor Parquet: it has NUL bytes.")
            is_padded, has_quotes = len(text) < len(chunk), has_quotes or '"' in text
            target.write(text.replace("\ufeff", "").encode())
    return has_quotes


def _detect_separator(head: list[str]) -> str:
    """The one that gives the most lines, the header among them, the same number of fields."""
    unquoted = (re.sub(r'"[^"]*"', "x", line.strip("\n ")) for line in head if line.strip())
    lines = [re.sub(r"(?<=[,;])\s+", "", line) for line in unquoted]  # a tab may be padding

    def agreement(separator: str) -> int:
        counts = Counter(line.count(separator) for line in lines)
        trimmed = Counter(line.rstrip(separator).count(separator) for line in lines)
        tallies = [n for tally in (counts, trimmed) for fields, n in tally.items() if fields]
        # A ragged file still has its separator on most lines, the first among them.
        return max(tallies, default=0) + len(lines) - counts[0]

    best = max(_SEPARATORS, key=agreement)
    body = lines[1:]
    if body and best not in lines[0] and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in body):
        return ";"  # one column, with decimal commas
    if 2 * sum(best in line for line in lines) > len(lines):
        return best
    spaced = sum(
        bool(re.fullmatch(r"([-+]?[\d.]+([eE][-+]?\d+)?\s+)+[-+\d.eE]+", x)) for x in lines
    )
    return " " if 2 * spaced > len(lines) else best if agreement(best) else ","


def _split_quickly(plain: Path, separator: str, settings: Settings) -> Grid:
    if not plain.stat().st_size:
        raise unreadable("The file is empty.")
    fields = pl.col("line").str.count_matches(separator, literal=True) + 1
    widths = pl.scan_lines(plain, glob=False).select(fields).collect(engine="streaming").to_series()
    widest = int(widths.max())  # type: ignore[arg-type]
    check_grid(len(widths), widest, settings)
    frame = pl.read_csv(
        plain,
        has_header=False,
        separator=separator,
        quote_char=None,
        schema={str(position): pl.String for position in range(widest)},
        missing_columns="insert",
        glob=False,
    )
    return Grid.of(frame, pl.int_range(1, len(frame) + 1, eager=True), widths)


def _records(plain: Path, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Python's reader is slower than Polars', but takes the quote in `6" pipe` for what it is."""
    with plain.open(encoding="utf-8", newline="") as file:
        lines = (line.strip() + "\n" for line in file) if separator == " " else file
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        first_line, width = 1, 2
        try:
            for row in reader:
                if any(_swallows_a_row(cell, separator, width) for cell in row if "\n" in cell):
                    raise csv.Error
                yield first_line, row
                first_line, width = reader.line_num + 1, max(width, len(row))
        except csv.Error:
            detail = (
                f"Line {first_line} has a quote that is never closed, or a cell that is too long."
            )
            raise unreadable(detail) from None


def _swallows_a_row(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= width - 1 for line in cell.split("\n")[1:])
