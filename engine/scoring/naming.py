"""Matching the names that a caller sends to the model's columns."""

from collections.abc import Container, Iterable
from functools import lru_cache
from typing import NamedTuple

from engine.errors import SampleError
from engine.scoring.results import OUT_OF_RANGE, Caution, Values, caution
from engine.spec.names import Names, listing
from engine.spec.schema import Spec

_MOST_REMEMBERED_NAMES = 10_000
_MOST_SUGGESTIONS = 2_000  # pairs of names to compare

Lacking = dict[str, list[str]]  # for a calculated tag that is missing, its raw tags that are


class Naming(NamedTuple):
    """How one list of a caller's names maps to the model's columns."""

    renamed: dict[str, str]  # the caller's name -> the model's, where they differ
    ignored: list[str]
    cautions: list[Caution]
    lacking: Lacking = {}  # noqa: RUF012 (never changed)

    def apply(self, values: Values) -> Values:
        """Returns the same values under the model's names."""
        renamed = self.renamed
        return {renamed.get(name, name): v for name, v in values.items()} if renamed else values

    def with_values_of(self, other: "Naming") -> "Naming":
        """Adds what was noted of another part of the same sample's values."""
        cautions = self.cautions + [each for each in other.cautions if each["code"] == OUT_OF_RANGE]
        return self._replace(cautions=cautions, lacking=self.lacking | other.lacking)


def with_sources(missing: Iterable[str], lacking: Lacking) -> list[str]:
    """Follows each calculated tag with the raw tags that it lacks, since callers send those."""
    return list(dict.fromkeys(each for name in missing for each in (name, *lacking.get(name, ()))))


class Namings:
    def __init__(self, spec: Spec, inputs: list[str]) -> None:
        """An unknown name is checked for being a misspelling of one of the `inputs`."""
        self._names, self._inputs = Names(spec.sample_columns), spec.sources_of(inputs)
        self._states = spec.state_columns
        # Cache the matching, since callers send the same names every time.
        self._remembered = lru_cache(maxsize=64)(self._interpret)

    def find(self, names: tuple[str, ...]) -> Naming:
        return (self._remembered if len(names) < _MOST_REMEMBERED_NAMES else self._interpret)(names)

    def _interpret(self, names: tuple[str, ...]) -> Naming:
        matched: dict[str, str] = {}
        columns, ignored = self._names.match(names), []
        for name in names:
            column = columns.get(name)
            if column is None:
                ignored.append(name)
            elif matched.setdefault(column, name) != name:
                both = f"{matched[column]!r} and {name!r}"
                raise SampleError(f"{both} are both readings of {column!r}.")
        renamed = {name: column for column, name in matched.items() if name != column}
        unnamed = [name for name in self._inputs if name not in matched]
        cautions = []
        if 0 < len(ignored) * len(unnamed) <= _MOST_SUGGESTIONS:
            candidates = Names(unnamed)
            for name in ignored:
                if nearest := candidates.nearest(name, cutoff=0.75):
                    message = f"The model has no column {name!r}. Did you mean {nearest[0]!r}?"
                    cautions.append(caution("unknown_column", message, [name]))
        del cautions[5:]
        return Naming(renamed, ignored, cautions + self.missing_state_warnings(matched))

    def missing_state_warnings(self, named: Container[str]) -> list[Caution]:
        if not (unsaid := [name for name in self._states if name not in named]):
            return []
        message = f"Without {listing(unsaid)}, the plant is taken to be running."
        return [caution("running_unknown", message, unsaid)]
