"""Words for two states. Files are read with them as 0 and 1, so conditions must know them too."""

from collections.abc import Iterable

from engine.spec.names import canonical

# The second of each pair is 1.
STATES = [
    ("off", "on"),
    ("no", "yes"),
    ("false", "true"),
    ("n", "y"),
    ("closed", "open"),
    ("close", "open"),
    ("stopped", "running"),
    ("stop", "run"),
    ("stop", "start"),
    ("inactive", "active"),
    ("disabled", "enabled"),
    ("manual", "auto"),
    ("low", "high"),
    ("fail", "pass"),
    ("aus", "ein"),
    ("nein", "ja"),
    ("falsch", "wahr"),
    ("non", "oui"),
    ("faux", "vrai"),
]

_FLAGS = {word: str(flag) for pair in STATES for flag, word in enumerate(pair)}


def flag_of(word: str) -> str | None:
    """As a label: "1" for `On` and "0" for `Off`."""
    return _FLAGS.get(canonical(word))


def flag_meant(words: Iterable[str]) -> str | None:
    """None if they disagree: who lists both `Stop` and `Start` has more than two states."""
    flags = set(filter(None, map(flag_of, words)))
    return flags.pop() if len(flags) == 1 else None
