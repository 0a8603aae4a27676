"""Prometheus metrics. Several workers share theirs through files in PROMETHEUS_MULTIPROC_DIR."""

import os
from collections.abc import Mapping
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

_SECONDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.05, 0.25, 1, 5, 30)


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        requests = Histogram(
            "stagewise_request_seconds",
            "Time to answer a request.",
            ["operation", "status"],
            buckets=_SECONDS,
            registry=registry,
        )
        predictions = Counter(
            "stagewise_predictions",
            'Samples scored. Flagged ones have status="fault".',
            ["model", "stage", "status"],
            registry=registry,
        )
        self.loaded_models = Gauge(
            "stagewise_loaded_models",
            "Versions held in memory by the worker that changed its cache last.",
            multiprocess_mode="mostrecent",
            registry=registry,
        )
        # `labels` takes a lock, and more time than the counting.
        self.requests, self.predictions = cache(requests.labels), cache(predictions.labels)

    def render(self, jobs: Mapping[str, int], alarms: Mapping[str, int]) -> bytes:
        registry = self._registry
        if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
            MultiProcessCollector(registry := CollectorRegistry())  # type: ignore[no-untyped-call]
        return generate_latest(registry) + generate_latest(_Counted(jobs, alarms))


class _Counted(Collector):
    """Counted in the database, so every worker and replica gives the same figures."""

    def __init__(self, jobs: Mapping[str, int], alarms: Mapping[str, int]) -> None:
        self._jobs, self._alarms = jobs, alarms

    def collect(self) -> list[GaugeMetricFamily]:
        unanswered = "Alarms that stand, and are neither acknowledged nor shelved."
        return [
            _gauges("stagewise_jobs", "Training jobs.", "status", self._jobs),
            _gauges("stagewise_unanswered_alarms", unanswered, "kind", self._alarms),
        ]


def _gauges(name: str, meaning: str, label: str, counts: Mapping[str, int]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(name, meaning, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family
