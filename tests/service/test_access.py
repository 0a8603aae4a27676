import ssl
import subprocess

import pytest

from service.app import ROUTES
from tests.service.harness import (
    ADMIN_KEY,
    eventually,
    free_port,
    ok,
    problem,
    run,
)

OPEN = {"/", "/docs", "/static/{name:path}", "/health/live", "/health/ready", "/ping"}
IN_INFLUX_FORM = {"write_influx_one", "write_influx_two"}
FOR_PREDICT = {
    *("predict", "predict_batch", "advise", "report_unit", "list_units", "get_unit"),
    *("get_model_health", "get_metrics", "list_models", "list_versions", "get_version"),
    *("get_alias", "list_alias_moves", "list_streams", "get_stream", "send_readings"),
    *("list_stream_results", "list_lab_results", "diagnose_stream", "list_alarms", "get_alarm"),
    *("acknowledge_alarm", "shelve_alarm", "unshelve_alarm", "get_stream_tags"),
    *("send_kepware", "follow_events", "get_bands", "get_ranges", "get_overview"),
    *("get_stream_trends", "send_message", "explain_step", "list_causes", *IN_INFLUX_FORM),
}
FOR_ADMIN = {
    *("create_key", "list_keys", "revoke_key", "set_alias", "roll_back_alias", "delete_alias"),
    *("delete_version", "delete_unit", "delete_stream", "list_connections", "get_connection"),
    *("put_connection", "delete_connection", "test_connection", "browse_server"),
}


def without_its_key(server):
    del server.headers["X-API-Key"]
    return server


@pytest.fixture
def guarded(start):
    return without_its_key(start(api_key=ADMIN_KEY))


def bearer(secret):
    return {"Authorization": f"Bearer {secret}"}


def new_key(server, scope):
    body = {"name": f"a {scope} key", "scope": scope}
    return ok(server.post("/v1/keys", json=body, headers=bearer(ADMIN_KEY)), 201)


def test_every_route_refuses_a_missing_wrong_or_under_scoped_key(guarded):
    secrets = [new_key(guarded, scope)["secret"] for scope in ("predict", "train", "admin")]
    for route in (route for route in ROUTES if route.path not in OPEN):
        (method,), path = (
            route.methods,
            route.path_format.format(**dict.fromkeys(route.param_convertors, 1)),
        )
        path += "?stream=none" * (route.name == "follow_events")  # or its answer would never end
        for headers, code in (({}, "key_required"), (bearer("sw_wrong"), "invalid_key")):
            refusal = guarded.request(method, path, headers=headers)
            assert ok(refusal, 401)["code"] == (
                "unauthorized" if route.name in IN_INFLUX_FORM else code
            )
        needed = 0 if route.name in FOR_PREDICT else 2 if route.name in FOR_ADMIN else 1
        statuses = [guarded.request(method, path, headers=bearer(s)).status_code for s in secrets]
        assert [status in (401, 403) for status in statuses] == [
            rank < needed for rank in range(3)
        ], route.name
    for path in ("/", "/docs", "/openapi.json", "/health/live", "/health/ready"):
        assert guarded.get(path).status_code == 200


def test_a_key_comes_in_three_ways_until_it_is_revoked(start_process):
    """A process, whose log is among the files that must hold no key."""
    guarded = without_its_key(
        start_process(api_key=ADMIN_KEY, log_level="debug", database_url=None)
    )
    key = new_key(guarded, "predict")
    secret = key["secret"]
    ways = [
        {"headers": bearer(secret)},
        {"headers": {"X-API-Key": secret}},
        {"auth": ("mes", secret)},
        {"auth": (secret, "")},
    ]
    assert [guarded.get("/v1/models", **way).status_code for way in ways] == [200] * 4
    assert guarded.get("/v1/models").headers["WWW-Authenticate"].startswith("Basic ")
    problem(
        guarded.get("/v1/models", auth=("mes", secret), headers={"Origin": "http://other.example"}),
        403,
    )
    ok(guarded.delete(f"/v1/keys/{key['id']}", headers=bearer(ADMIN_KEY)), 204)
    assert [guarded.get("/v1/models", **way).status_code for way in ways] == [401] * 4

    written = b"".join(path.read_bytes() for path in guarded.folder.rglob("*") if path.is_file())
    listed = guarded.get("/v1/keys", headers=bearer(ADMIN_KEY)).content
    assert key["id"].encode() in listed
    assert not any(own.encode() in written + listed for own in (secret, ADMIN_KEY))


def test_json_as_plain_text_takes_a_key(guarded, server):
    for path in ("/v1/models/none/predict", "/v1/models/none/advise"):
        body = (
            '{"values": {}}'
            if "predict" in path
            else '{"values": {}, "targets": {}, "adjustable": {}}'
        )
        plain = {"Content-Type": "text/plain"}
        problem(guarded.post(path, content=body, headers=plain | bearer(ADMIN_KEY)), 404)
        assert "Content-Type" in problem(server.post(path, content=body, headers=plain), 415)


def test_keyless_use_is_for_this_machines_own_pages(server):
    for host in ("localhost", f"127.0.0.1:{server.port}", "[::1]:8000"):
        ok(server.get("/v1/models", headers={"Host": host, "Origin": f"http://{host}"}))
    for host in ("other.example", "127.0.0.1.other.example", "localhost.other.example:80"):
        problem(server.get("/v1/models", headers={"Host": host}), 403, "foreign_host")
    for origin in ("http://other.example", "null", "http://127.0.0.1:1"):
        problem(server.get("/v1/models", headers={"Origin": origin}), 403, "foreign_origin")


@pytest.mark.database
@pytest.mark.slow
def test_the_first_key_locks_every_replica_and_revoking_it_opens_none(start_process):
    first, second = start_process(), start_process()
    secret = first.cli("keys", "create", "ops", "--scope", "admin").stdout.strip()
    (key,) = eventually(
        lambda: (
            first.get("/v1/models").status_code == 401
            and ok(first.get("/v1/keys", headers=bearer(secret)))["items"]
        )
    )
    made = ok(
        first.post("/v1/keys", json={"name": "mes", "scope": "predict"}, headers=bearer(secret)),
        201,
    )
    eventually(lambda: second.get("/v1/models").status_code == 401)
    ok(second.get("/v1/models", headers=bearer(made["secret"])))
    for own in (key, made):
        assert first.cli("keys", "revoke", own["id"]).returncode == 0
    eventually(lambda: second.get("/v1/models", headers=bearer(made["secret"])).status_code == 401)
    problem(second.get("/v1/models"), 401)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"host": "0.0.0.0"}, "needs an API key"),
        ({"api_key": "hunter2"}, "STAGEWISE_API_KEY"),
        ({"database_url": "mysql://u:hunter2@localhost/x"}, "STAGEWISE_DATABASE_URL"),
        ({"database_url": "postgresql://u:hunter2@127.0.0.1:{port}/x"}, "out of reach"),
        ({"tls_key": __file__}, "STAGEWISE_TLS_CERTIFICATE"),
    ],
)
@pytest.mark.slow_except("settings1-STAGEWISE_API_KEY")
def test_a_bad_start_says_why_and_shows_no_secret(tmp_path, settings, cause):
    given = {name: value.format(port=free_port()) for name, value in settings.items()}
    ended = run("serve", data_dir=tmp_path, port=free_port(), **given)
    assert ended.returncode == 1
    assert cause in ended.stderr
    assert "hunter2" not in ended.stderr
    assert "Traceback" not in ended.stderr


@pytest.mark.slow
def test_tls(start_process, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    command = (
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext "
        "subjectAltName=IP:127.0.0.1"
    )
    subprocess.run(
        [*command.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True
    )
    server = start_process(
        tls_key=key,
        tls_certificate=certificate,
        verify=ssl.create_default_context(cafile=certificate),
    )
    assert server.get("/v1/models").raise_for_status().url.scheme == "https"
