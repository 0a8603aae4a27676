"""Scoring: one sample beside process-improve, many beside one at a time, and a stored table."""

import tempfile
from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.data import USUAL, as_csv, inputs_of, tennessee_eastman, three_stages
from benchmarks.measuring import at_least, at_most, duration, interleaved, show, timer
from benchmarks.peers import pls_libraries
from tests.data import fit, shared_spec
from tests.service.conftest import running
from tests.service.harness import Server

_ROWS = 5000


def run() -> None:
    _one_sample()
    header = ["Table", "`score`", "`score_batch`", "`score_table`", "Last over first"]
    show("Many samples in process, in rows a second", header, _many_samples())
    _new_patterns()
    with tempfile.TemporaryDirectory() as folder, running(Path(folder)) as server:
        header = ["Table", "Upload", "Scores as CSV", "Ratio", "Target"]
        show("A stored table, over HTTP", header, _stored(server))


def _one_sample() -> None:
    table, spec = tennessee_eastman(), shared_spec("tennessee-eastman")
    model, sample = fit(table, spec), table[inputs_of(spec)].iloc[0].to_dict()
    with pls_libraries() as peer:
        peer.call("load", table, spec, 6)
        peer.call("process_improve_fit")
        measures = {
            "ours": timer(lambda: model.score(sample), 10_000),
            "theirs": peer.timer("process_improve_diagnose", 50),
        }
        ours, theirs = interleaved(measures, 9).values()
    header = ["`Model.score`", "process-improve's `diagnose`", "Ratio", "Target"]
    row = [duration(ours), duration(theirs), *at_least(theirs / ours, 150)]
    show("One sample in process", header, [row])


def _many_samples() -> Iterator[list[str]]:
    yield _three_ways("30 columns", _ROWS, 30)
    yield _three_ways("150 columns", _ROWS, 150)
    yield _three_ways("150 columns, 2% of cells missing", _ROWS, 150, gaps=0.02)


def _three_ways(title: str, rows: int, columns: int, gaps: float = 0.0) -> list[str]:
    model = fit(*three_stages(_ROWS, columns))
    table = three_stages(rows, columns, gaps=gaps)[0]
    samples = [{"values": values} for values in table.to_dict("records")]
    measures = {
        "singly": timer(lambda: deque((model.score(**sample) for sample in samples), maxlen=0)),
        "batch": timer(lambda: deque(model.score_batch(samples), maxlen=0)),
        "table": timer(lambda: model.score_table(table)),
    }
    times = interleaved(measures, 5)
    rates = [f"{float(f'{rows / seconds:.3g}'):,.0f}" for seconds in times.values()]
    return [title, *rates, f"{times['singly'] / times['table']:.2g}"]


def _new_patterns() -> None:
    """Of a thousand patterns, none is still in the cache when its turn comes again."""
    table, spec = three_stages(_ROWS, 150)
    model, inputs = fit(table, spec), inputs_of(spec)
    holed = three_stages(_ROWS, 150, gaps=0.02)[0][inputs]
    gaps = holed.isna()
    holed = holed[gaps.any(axis=1) & ~gaps.duplicated()][:1000].to_dict("records")
    cases = table[inputs][:1000].to_dict("records"), holed[:1] * 1000, holed

    def score_each(samples: list[dict]) -> None:
        deque(map(model.score, samples), maxlen=0)

    measures = {place: timer(partial(score_each, each)) for place, each in enumerate(cases)}
    complete, known, new = (seconds / 1000 for seconds in interleaved(measures, 9).values())
    header = ["Complete", "A known pattern", "A new pattern", "New over complete", "Target"]
    row = [*map(duration, (complete, known, new)), *at_most(new / complete, 3)]
    show("One sample of 150 columns with 2% of them missing", header, [row])


def _stored(server: Server) -> Iterator[list[str]]:
    table, spec = three_stages(*USUAL)
    server.train("plant", server.upload(as_csv(table)), spec)

    def scores(dataset: dict) -> None:
        path = "/v1/models/plant/versions/1/scores"
        answer = server.get(path, params={"dataset_id": dataset["id"]})
        assert answer.content.count(b"\n") == len(table) + 1

    for title, gaps, target in (("Complete", 0.0, 1), ("2% of cells missing", 0.02, 3)):
        upload = partial(server.upload, as_csv(three_stages(*USUAL, gaps=gaps)[0]))
        measures = {"upload": timer(upload), "scores": timer(partial(scores, upload()))}
        uploading, scoring = interleaved(measures, 5).values()
        yield [title, duration(uploading), duration(scoring), *at_most(scoring / uploading, target)]
