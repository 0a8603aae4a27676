"""Outputs that are likely to be off specification, now or later, or that were measured so."""

from collections.abc import Mapping, Sequence

from engine.fitted.parameters import Parameters
from engine.monitors.base import LimitViolation, Monitor, Observation, Violations, leading
from engine.spec.schema import Spec

_LIKELY = 0.5


class OffSpecMonitor(Monitor[None]):
    name, kinds, sources = "off_spec", ["off_spec"], ["step", "unit", "batch"]

    def check(self, state: None, sample: Observation) -> tuple[None, Violations]:
        """An output's worst estimate counts. One that has been measured is no longer a forecast."""
        if not self.parameters.spec.specifications:
            return state, {}
        estimates = [*sample.scores[-1].predictions.items()]
        estimates += [(each["column"], each) for each in sample.heading]
        chances = sorted((each.get("off_spec_probability", 0.0), name) for name, each in estimates)
        measured = alarming_results(self.parameters, sample.measured) if sample.measured else []
        return state, {("off_spec", name): LimitViolation(1.0, (name,)) for name in measured} | {
            ("off_spec", name): LimitViolation(chance, (name,))
            for chance, name in chances
            if chance > _LIKELY and name not in sample.measured
        }

    def skim(self, state: None, samples: Sequence[Observation]) -> tuple[None, int]:
        if not self.parameters.spec.specifications:
            return state, len(samples)
        return state, leading(not self.check(state, sample)[1] for sample in samples)


def alarming_results(parameters: Parameters, values: Mapping[str, float | None]) -> list[str]:
    """Before model format 5, a result only ever ended the alarm, and such versions keep to it."""
    is_earlier = parameters.submodels[0].residual_limits is None
    return [] if is_earlier else off_spec_results(parameters.spec, values)


def off_spec_results(spec: Spec, values: Mapping[str, float | None]) -> list[str]:
    """The outputs that were measured outside their specification limits."""
    return [
        name
        for name, limits in spec.specifications.items()
        if (value := values.get(name)) is not None
        and (
            (limits.lower is not None and value < limits.lower)
            or (limits.upper is not None and value > limits.upper)
        )
    ]
