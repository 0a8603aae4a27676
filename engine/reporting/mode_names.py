"""Gives a model's operating modes the names that its users know them by."""

from collections.abc import Sequence
from dataclasses import replace

from engine.errors import SpecError
from engine.fitted.parameters import Parameters
from engine.reporting.schemas import Summary

LONGEST_MODE_NAME = 100


def named(
    parameters: Parameters, summary: Summary, names: Sequence[str]
) -> tuple[Parameters, Summary]:
    modes, (first, *others) = parameters.modes, parameters.submodels
    if not (modes and summary.modes):
        raise SpecError("The model has one operating mode, which takes no name.")
    if len(names) != len(modes.modes):
        raise SpecError(f"Give a name for each of the {len(modes.modes)} modes, not {len(names)}.")
    for index, name in enumerate(names):
        if not (name.strip() and name.isprintable() and len(name) <= LONGEST_MODE_NAME):
            raise SpecError(f"A mode's name must be a line of 1 to {LONGEST_MODE_NAME} characters.")
        if name.strip() in map(str.strip, names[:index]):
            raise SpecError(f"Two modes cannot both be named {name!r}.")
    fitted = tuple(replace(mode, name=name) for mode, name in zip(modes.modes, names, strict=True))
    submodels = replace(first, modes=replace(modes, modes=fitted)), *others
    pairs = zip(summary.modes, names, strict=True)
    described = [mode.model_copy(update={"name": name}) for mode, name in pairs]
    return replace(parameters, submodels=submodels), summary.model_copy(update={"modes": described})
