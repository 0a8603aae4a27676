"""Parses a formula into operations on a stack. Nothing in a formula is ever run as code."""

import math
import re
from typing import Literal, NamedTuple

from engine.errors import SpecError
from engine.spec.formulas.functions import ANY_NUMBER, FUNCTIONS, RATE_WINDOW
from engine.spec.names import Labels

LONGEST_FORMULA = 2000  # characters
DEEPEST_FORMULA = 32
LONGEST_WINDOW = 1000  # rows

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d][\w.]*)"
    r"|(?P<quoted>`(?:[^`]|``)+`)"
    r"""|(?P<word>"[^"]+"|'[^']+')"""
    r"|(?P<symbol>\*\*|[<>=!]=|<>|[-+*/%^<>=(),])"
    r"|(?P<stray>\S)"
)
_SPELLINGS = {"**": "^", "=": "==", "<>": "!="}
_COMPARING, _SIGN = 4, 7
# How tightly each operator binds its two operands.
_PRECEDENCE = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "^": 8}
_PRECEDENCE |= dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], _COMPARING)
_BACKTICKS = " A name with spaces or signs goes in backticks, as `H2 flow` does."
_ONLY_IN_IF = f'Words can only be the two results of `if`, as in if(x > 5, "a", "b").{_BACKTICKS}'


class FormulaError(SpecError):
    """A fault at a `position` in a formula's text, counted from 0."""

    def __init__(self, name: str, text: str, position: int, cause: str) -> None:
        super().__init__(name, text, position, cause)
        self.name, self.text, self.position, self.cause = name, text, position, cause

    def __str__(self) -> str:
        rest = self.text[self.position :]
        place = repr(rest[:30]) if rest.strip() else "its end"
        return f"Formula {self.name!r}, at character {self.position + 1} ({place}): {self.cause}"


class Operation(NamedTuple):
    """Puts a value on the stack, in place of the `arity` values that it takes from there."""

    kind: Literal["number", "word", "column", "operator", "function"]
    text: str
    position: int
    arity: int = 0
    window: int = 0  # the rows that a function looks at, with the current one


class Formula(NamedTuple):
    operations: tuple[Operation, ...]
    gives_words: bool

    @property
    def columns(self) -> list[Operation]:
        return [each for each in self.operations if each.kind == "column"]


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(name: str, text: str) -> Formula:
    """Raises `FormulaError`, in which `name` says what formula is meant."""
    if len(text) > LONGEST_FORMULA:
        cause = f"A formula can have {LONGEST_FORMULA:,} characters at most."
        raise FormulaError(name, text, LONGEST_FORMULA, cause)
    return _Parser(name, text).formula()


def _tokens(text: str) -> list[_Token]:
    found = []
    for match in _TOKEN.finditer(text):
        kind, written = match.lastgroup or "", match[0]
        if kind == "name" and written.lower() in ("and", "or", "not"):
            kind, written = "symbol", written.lower()
        found.append(_Token(kind, _SPELLINGS.get(written, written), match.start()))
    return [*found, _Token("end", "", len(text))]


class _Parser:
    """Precedence climbing."""

    def __init__(self, name: str, text: str) -> None:
        self._name, self._text = name, text
        self._ahead = _tokens(text)[::-1]
        self._operations: list[Operation] = []
        self._words: list[int | None] = []  # for each value on the stack, where a word is in it

    def formula(self) -> Formula:
        self._expression(0, 0)
        self._expect("", "An operator")
        return Formula(tuple(self._operations), self._words[0] is not None)

    def _expression(self, weakest: int, depth: int) -> None:
        if depth > DEEPEST_FORMULA:
            cause = f"A formula can be nested {DEEPEST_FORMULA} deep at most."
            raise self._error(self._ahead[-1].position, cause)
        self._operand(depth + 1)
        has_compared = False
        while (precedence := _PRECEDENCE.get(self._ahead[-1].text, 0)) > weakest:
            _, symbol, position = self._ahead.pop()
            if precedence == _COMPARING and has_compared:
                raise self._error(position, "Join two comparisons with `and`.")
            has_compared = precedence == _COMPARING
            self._expression(precedence - (symbol == "^"), depth + 1)  # a^b^c is a^(b^c)
            self._add(Operation("operator", symbol, position, 2))

    def _operand(self, depth: int) -> None:
        kind, text, position = token = self._ahead.pop()
        if kind == "name" and self._take("("):
            self._call(text.lower(), position, depth)
        elif kind == "number" or text == "pi":
            if not math.isfinite(value := math.pi if text == "pi" else float(text)):
                raise self._error(position, "The number is too large.")
            self._add(Operation("number", repr(value), position))
        elif kind in ("name", "quoted"):
            name = text[1:-1].replace("``", "`") if kind == "quoted" else text
            self._add(Operation("column", name, position))
        elif kind == "word":
            self._add(Operation("word", text[1:-1], position))
        elif text == "(":
            self._expression(0, depth)
            self._expect(")", "An operator or ')'")
        elif text in ("+", "-", "not"):
            self._expression(_COMPARING - 1 if text == "not" else _SIGN, depth)
            if text != "+":
                self._add(Operation("operator", text.replace("-", "negative"), position, 1))
        else:
            raise self._unexpected(token, "A number, a column or '('")

    def _call(self, name: str, position: int, depth: int) -> None:
        if not (function := FUNCTIONS.get(name)):
            hint = Labels(FUNCTIONS).hint(name) or f" There are {', '.join(FUNCTIONS)}."
            raise self._error(position, f"There is no function {name[:50]!r}.{hint}")
        starts: list[int] = []
        while self._take(",") if starts else self._ahead[-1].text != ")":
            starts.append(self._ahead[-1].position)
            self._expression(0, depth)
        self._expect(")", "An operator, ',' or ')'")
        if not function.fewest <= (count := len(starts)) <= function.most:
            wanted = f"{function.fewest}" + " or more" * (function.most == ANY_NUMBER)
            plural = "s" * (function.most > 1)
            raise self._error(position, f"`{name}` takes {wanted} argument{plural}, not {count}.")
        window = RATE_WINDOW if name == "rate" else 0
        if name == "moving_mean":
            window, count = self._window(starts[-1]), 1
        if window != 1:  # the mean of one row is that row
            self._add(Operation("function", name, position, count, window))

    def _window(self, position: int) -> int:
        """Takes the last argument back from the stack."""
        last, _ = self._operations.pop(), self._words.pop()
        rows = float(last.text) if last.kind == "number" else 0.0
        if not (1 <= rows <= LONGEST_WINDOW and rows.is_integer()):
            cause = f"The window must be a whole number of rows, from 1 to {LONGEST_WINDOW:,}."
            raise self._error(position, cause)
        return int(rows)

    def _add(self, operation: Operation) -> None:
        words = [self._words.pop() for _ in range(operation.arity)][::-1]
        result = operation.position if operation.kind == "word" else None
        if (operation.kind, operation.text) == ("function", "if") and None not in words[1:]:
            words, result = words[:1], words[1]
        for position in words:
            if position is not None:
                raise self._error(position, _ONLY_IN_IF)
        self._operations.append(operation)
        self._words.append(result)

    def _take(self, symbol: str) -> bool:
        if is_next := self._ahead[-1].text == symbol:
            self._ahead.pop()
        return is_next

    def _expect(self, symbol: str, wanted: str) -> None:
        if not self._take(symbol):
            raise self._unexpected(self._ahead[-1], wanted)

    def _unexpected(self, token: _Token, wanted: str) -> FormulaError:
        if token.kind == "stray" and token.text in "`\"'":
            return self._error(token.position, "This quote is empty, or is never closed.")
        hint = _BACKTICKS if token.kind in ("name", "number", "stray") else ""
        return self._error(token.position, f"{wanted} is expected here.{hint}")

    def _error(self, position: int, cause: str) -> FormulaError:
        return FormulaError(self._name, self._text, position, cause)
