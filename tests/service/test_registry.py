from concurrent.futures import ThreadPoolExecutor

import pytest

from engine import Model
from service.demo import simulator
from tests.service.harness import QUICK_SPEC, eventually, ok, problem

pytestmark = pytest.mark.database

SAMPLE = simulator.batch(5000)


@pytest.fixture
def three(server, name, line):
    """A model with three versions, the first in production."""
    for _ in range(3):
        ok(bring(server, name, server.get(f"/v1/models/{line}/versions/1/file").content), 201)
    return name


def bring(server, name, content):
    return server.post(f"/v1/models/{name}/import", files={"file": content})


def test_only_the_first_version_goes_into_production_unasked(server, three):
    assert server.predict(three, SAMPLE)["version"] == 1
    assert server.predict(three, SAMPLE, version=3)["version"] == 3
    ok(server.promote(three, 2, "trial"))
    assert server.predict(three, SAMPLE, alias="trial")["version"] == 2
    listed = {model["name"]: model for model in ok(server.get("/v1/models?limit=1000"))["items"]}
    assert listed[three]["aliases"] == {"production": 1, "trial": 2}
    page = ok(server.get(f"/v1/models/{three}/versions?limit=1&offset=1"))
    assert (page["total"], [v["aliases"] for v in page["items"]]) == (3, [["trial"]])


def test_each_part_of_an_address_has_its_own_error(server, line):
    for model, choice, code in (
        ("nobody", {}, "model_not_found"),
        ("no%20body", {}, "model_not_found"),
        (line, {"version": 9}, "version_not_found"),
        (line, {"alias": "trial"}, "alias_not_found"),
    ):
        problem(server.post(f"/v1/models/{model}/predict", json={"values": {}} | choice), 404, code)


def test_of_racing_promotions_one_wins(server, three):
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda n: server.promote(three, n, expected_version=1), [2, 3] * 4))
    assert sorted(answer.status_code for answer in answers) == [200] + [409] * 7
    winner = next(answer.json()["version"] for answer in answers if answer.is_success)
    assert server.predict(three, SAMPLE)["version"] == winner
    problem(server.promote(three, 1, expected_version=0), 409, "stale_alias")


def test_history_tells_who_when_and_why_and_rolls_back_step_by_step(server, three):
    alias = f"/v1/models/{three}/aliases/production"
    second = ok(server.promote(three, 2, reason="better Q²"))
    ok(server.promote(three, 3))
    assert ok(server.get(alias, params={"at": second["moved_at"]})) == second
    problem(server.get(alias, params={"at": "2001-01-01T00:00:00Z"}), 404)
    assert [ok(server.post(f"{alias}/rollback"))["version"] for _ in range(2)] == [2, 1]
    problem(server.post(f"{alias}/rollback"), 409, "nothing_to_roll_back")
    assert server.predict(three, SAMPLE)["version"] == 1
    moves = ok(server.get(f"/v1/models/{three}/alias-history"))["items"]
    assert [move["version"] for move in moves] == [1, 2, 3, 2, 1]
    assert (moves[3]["reason"], moves[3]["moved_by"]) == ("better Q²", "(no key)")


def test_what_is_in_use_cannot_be_deleted_and_numbers_are_never_reused(server, name):
    dataset = server.upload()
    server.train(name, dataset)
    version, table = f"/v1/models/{name}/versions/1", f"/v1/datasets/{dataset['id']}"
    ok(server.report(name, "u", SAMPLE))
    assert f"version 1 of '{name}'" in problem(server.delete(table), 409)
    assert "alias 'production' and 1 recorded units" in problem(server.delete(version), 409)
    for path in (
        f"/v1/models/{name}/aliases/production",
        f"/v1/models/{name}/units/u",
        version,
        table,
    ):
        ok(server.delete(path), 204)
        problem(server.get(path), 404)
    problem(server.post(f"/v1/models/{name}/predict", json={"values": {}, "version": 1}), 404)
    assert server.train(name) == 2


def test_notes_change_and_nothing_else(server, three):
    path = f"/v1/models/{three}/versions/2"
    before = ok(server.get(path))
    ok(server.patch(path, json={"tags": ["winter"]}))
    assert ok(server.patch(path, json={"description": "ø"})) == before | {
        "tags": ["winter"],
        "description": "ø",
    }
    problem(server.patch(path, json={"spec": {}}), 422)


def test_an_export_answers_alike_on_another_installation_and_in_python(
    server, line, history, start
):
    content, other = server.get(f"/v1/models/{line}/versions/1/file").content, start()
    assert ok(bring(other, line, content), 201)["dataset_hash"] == history["hash"]
    assert other.predict(line, SAMPLE) == server.predict(line, SAMPLE)
    assert Model.from_bytes(content).score(SAMPLE).items() <= server.predict(line, SAMPLE).items()


def test_a_damaged_or_foreign_file_is_refused(server, line, name):
    content = server.get(f"/v1/models/{line}/versions/1/file").content
    for broken, cause in (
        (content[:-10], "damaged"),
        (content.replace(b"hardness", b"hardnezz", 1), "damaged"),
        (content.replace(b"MODEL 5", b"MODEL 9"), "format version '9'"),
        (b"\x80\x04pickle", "not a Stagewise model"),
    ):
        assert cause in problem(bring(server, name, broken), 422, "invalid_model_file")
    problem(server.get(f"/v1/models/{name}/versions"), 404)


@pytest.mark.slow
def test_the_cache_is_bounded_and_evicted_versions_still_answer(start):
    server = start(model_cache_size=2)
    dataset = server.upload()
    for components in range(1, 5):
        server.train("m", dataset, QUICK_SPEC | {"components": components})
    first, again = ([server.predict("m", SAMPLE, version=n) for n in range(1, 5)] for _ in range(2))
    assert first == again
    assert len({answer["predictions"]["hardness"]["value"] for answer in first}) == 4
    assert "stagewise_loaded_models 2.0" in server.get("/metrics").text


@pytest.mark.slow
def test_promotion_under_load_fails_no_request_and_reaches_every_worker(start_process):
    server, replica = start_process(workers=2), start_process()
    dataset = server.upload()
    versions = [server.train("m", dataset) for _ in range(3)]
    is_promoting = True

    def load(target):
        answers = []
        while is_promoting:
            answers.append(target.post("/v1/models/m/predict", json={"values": SAMPLE}).status_code)
        return set(answers)

    with ThreadPoolExecutor(3) as pool:
        callers = [pool.submit(load, target) for target in (server, server, replica)]
        try:
            for version in versions[::-1] * 2 + [2]:
                ok(replica.promote("m", version))
                assert replica.predict("m", SAMPLE)["version"] == version
            eventually(
                lambda: all(
                    ok(server.fresh("POST", "/v1/models/m/predict", json={"values": SAMPLE}))[
                        "version"
                    ]
                    == 2
                    for _ in range(10)
                )
            )
        finally:
            is_promoting = False
    assert [caller.result() for caller in callers] == [{200}] * 3
