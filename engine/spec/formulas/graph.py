"""A set of formulas: which columns each one uses, and in what order they can be worked out."""

from collections.abc import Container, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from engine.errors import SpecError
from engine.spec.formulas.parser import LONGEST_WINDOW, Formula, FormulaError, parse
from engine.spec.names import Names, canonical, listing

MOST_FORMULAS = 500
MOST_OPERATIONS = 10_000  # in all formulas together


class Formulas:
    def __init__(self, texts: Mapping[str, str], columns: Iterable[str] = ()) -> None:
        """Where a formula spells one of the `columns` otherwise, it takes their spelling."""
        self._texts, self._names = texts, Names([*texts, *columns])
        self._others: dict[str, str] = {}
        parsed, size = {}, 0
        for name, text in texts.items():
            parsed[name] = self._respelt(parse(name, text))
            if (size := size + len(parsed[name].operations)) > MOST_OPERATIONS:
                raise SpecError(
                    f"The formulas can have {MOST_OPERATIONS:,} numbers, names, operators and "
                    "functions in all."
                )
        # Each formula comes after those that it uses.
        self.parsed = {name: parsed[name] for name in self._in_order(parsed)}
        self._sources: dict[str, list[str]] = {}
        self._reaches: dict[str, int] = {}
        for name, formula in self.parsed.items():
            self._sources[name] = self.sources(each.text for each in formula.columns)
            self._reaches[name] = self._checked_reach(name, formula)

    def sources(self, names: Iterable[str]) -> list[str]:
        """The raw columns that those rest on. A raw column rests on itself."""
        return list(dict.fromkeys(s for name in names for s in self._sources.get(name, [name])))

    def reach(self, names: Iterable[str]) -> int:
        """The earlier rows that those columns depend on."""
        return max((self._reaches.get(name, 0) for name in names), default=0)

    def used_by(self, names: Iterable[str], ends: Container[str] = ()) -> set[str]:
        """Those columns and all that they use, raw or calculated, but not through the `ends`."""
        used = set(names)
        for name in reversed(self.parsed):
            if name in used and name not in ends:
                used.update(each.text for each in self.parsed[name].columns)
        return used

    def behind(self, names: Iterable[str]) -> list[str]:
        """The calculated columns among those and all that they use, in working order."""
        used = self.used_by(names)
        return [name for name in self.parsed if name in used]

    def has_rate(self, name: str) -> bool:
        operations = (each for used in self.behind([name]) for each in self.parsed[used].operations)
        return any(each.window and each.text == "rate" for each in operations)

    def error(self, name: str, position: int, cause: str) -> FormulaError:
        return FormulaError(name, self._texts[name], position, cause)

    def _respelt(self, formula: Formula) -> Formula:
        def spelt(name: str) -> str:
            return self._names.find(name) or self._others.setdefault(canonical(name), name)

        operations = (
            each._replace(text=spelt(each.text)) if each.kind == "column" else each
            for each in formula.operations
        )
        return formula._replace(operations=tuple(operations))

    def _in_order(self, parsed: dict[str, Formula]) -> list[str]:
        uses = {n: [c.text for c in f.columns if c.text in parsed] for n, f in parsed.items()}
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            name, *others = error.args[1][::-1]
        position = next(c.position for c in parsed[name].columns if c.text == others[0])
        through = f", through {listing(others[:-1])}" * (len(others) > 1)
        cause = f"It uses itself{through}, which is a cycle."
        cause += " A calculated tag needs a name that no column has." * (not through)
        raise self.error(name, position, cause)

    def _checked_reach(self, name: str, formula: Formula) -> int:
        stack: list[int] = []
        for each in formula.operations:
            reaches = [stack.pop() for _ in range(each.arity)]
            if each.kind == "column" and each.text in self.parsed:
                reaches = [self._reaches[each.text]]
                if self.parsed[each.text].gives_words:
                    raise self.error(name, each.position, f"{each.text!r} is words, not numbers.")
            stack.append(max(reaches, default=0) + max(each.window - 1, 0))
            if stack[-1] >= LONGEST_WINDOW:
                cause = f"Windows within each other can cover {LONGEST_WINDOW:,} rows at most."
                raise self.error(name, each.position, cause)
        return stack[0]
