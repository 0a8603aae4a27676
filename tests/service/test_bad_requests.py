import pytest

from tests.service.harness import problem

pytestmark = pytest.mark.database

JSON = {"Content-Type": "application/json"}
SHAPES = {
    "predict": '{"values": {"api_moisture": %s}}',
    "predict-batch": '{"samples": [{"values": {"api_moisture": %s}}]}',
    "units": '{"unit_id": "bad", "values": {"api_moisture": %s}}',
    "advise": '{"values": {"api_moisture": %s}, "targets": {"hardness": 1}, '
    '"adjustable": {"inlet_air": {}}}',
}


@pytest.mark.parametrize("route", SHAPES)
@pytest.mark.parametrize(
    "reading", ["NaN", "-Infinity", "1e999", "true", '"0.8"', "1e308", "9" * 400, "[1]"]
)
def test_a_reading_that_is_no_usable_number_is_named(server, line, route, reading):
    response = server.post(
        f"/v1/models/{line}/{route}", content=SHAPES[route] % reading, headers=JSON
    )
    assert "api_moisture" in problem(response, 422)
    problem(server.get(f"/v1/models/{line}/units/bad"), 404)


@pytest.mark.parametrize(
    "route",
    [*(f"models/line/{own}" for own in SHAPES), "models/line/versions", "datasets/from-tables"],
)
def test_a_body_that_is_no_request_is_refused(server, line, route):
    deep = b'{"values": ' + b"[" * 100_000 + b"]" * 100_000 + b"}"
    for body in (deep, b"", b"{", b"[]", b"null", b"\xff\xfe", b'{"values": {"\\ud800": 1}}'):
        assert problem(server.post(f"/v1/{route}", content=body, headers=JSON), 422)


def test_the_largest_reading_is_a_fault_with_finite_numbers(server, line):
    values = dict.fromkeys(["api_moisture", "filler_density", "binder_viscosity"], 1e100)
    answer = server.predict(line, values)
    assert answer["fault"]
    assert 1e100 < answer["t2"]["value"] < float("inf")


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ({"stage": 7}, "no stage 7"),
        ({"stage": True}, "stage"),
        ({"stag": 1}, "stag"),
        ({"version": 1, "alias": "production"}, "not both"),
        ({"version": 2**70}, "version"),
        ({"include": ["all"]}, "include[0]"),
    ],
)
def test_a_bad_field_is_named(server, line, extra, cause):
    assert cause in problem(
        server.post(f"/v1/models/{line}/predict", json={"values": {}} | extra), 422
    )


@pytest.mark.parametrize("route", ["models/-a/units", "streams/-a/readings"])
def test_a_route_that_stores_names_every_argument_at_fault(server, route):
    headers = JSON | {"Idempotency-Key": "k" * 201}
    detail = problem(server.post(f"/v1/{route}", headers=headers), 422, "invalid_request")
    assert detail.startswith("path.")
    assert "header.Idempotency-Key: String should have at most 200" in detail
    assert detail.endswith("body: Field required.")


def test_nul_never_reaches_the_database(server, line):
    problem(server.report(line, "a\0b", {}), 422)
    problem(server.post("/v1/models/a%00/predict", json={"values": {}}), 422)
    problem(server.get(f"/v1/models/{line}/units", params={"search": "\0"}), 422)
    assert server.upload("a\n1\n", "a\0b.csv")["name"]


def test_errors_of_the_protocol_are_problems_too(server):
    problem(server.get("/v2/nothing"), 404)
    problem(server.get("/v1/models/line/predict"), 405)
    problem(server.get("/v1/jobs/x", params={"wait": "nan"}), 422)
    assert "file" in problem(server.post("/v1/datasets", content="a,b"), 422)
    problem(
        server.post(
            "/v1/datasets",
            content="junk",
            headers={"Content-Type": "multipart/form-data; boundary=x"},
        ),
        400,
    )
