"""Scoring in process: one sample beside process-improve, and many beside one at a time."""

from collections import deque
from collections.abc import Iterator

from benchmarks.data import inputs_of, tennessee_eastman, three_stages
from benchmarks.measuring import at_least, duration, interleaved, show, timer
from benchmarks.peers import pls_libraries
from tests.data import fit, shared_spec

_ROWS = 5000


def run() -> None:
    _one_sample()
    header = ["Table", "`score`", "`score_batch`", "`score_table`", "Last over first"]
    show("Many samples in process, in rows a second", header, _many_samples())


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
    yield _three_ways("150 columns, 2% of cells missing", _ROWS // 10, 150, gaps=0.02)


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
