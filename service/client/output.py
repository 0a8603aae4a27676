"""Printing for people. Standard output holds what a script would want, the rest goes to errors."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm


def say(text: str) -> None:
    print(_printable(text), file=sys.stderr)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], object]]:
    """Yields a function to call with the share that is done."""
    with tqdm(total=100, desc=title, bar_format="{l_bar}{bar}| {elapsed}") as bar:
        yield lambda done: bar.update(100 * done - bar.n)
        bar.update(100 - bar.n)


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    if not rows:
        return say("There are none.")
    lines = [
        list(map(_printable, rows[0])),
        *([_cell(value) for value in row.values()] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(w) for cell, w in zip(line, widths, strict=True)).rstrip())
    return None


def _cell(value: Any) -> str:
    if value in (None, ""):
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else _printable(str(value))


def _printable(text: str) -> str:
    """A name from a file must not be able to steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
