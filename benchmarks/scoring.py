"""One Tennessee Eastman sample in process, beside process-improve."""

from benchmarks.data import inputs_of, tennessee_eastman
from benchmarks.measuring import at_least, duration, interleaved, show, timer
from benchmarks.peers import pls_libraries
from tests.data import fit, shared_spec


def run() -> None:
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
