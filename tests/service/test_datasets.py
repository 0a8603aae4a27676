import socket

import pytest

from tests.service.harness import ok, problem

pytestmark = pytest.mark.database


def cells(server, dataset):
    return server.get(f"/v1/datasets/{dataset['id']}/csv").text.splitlines()


def join(server, *texts, **options):
    ids = [server.upload(text, f"{index}.csv")["id"] for index, text in enumerate(texts, 1)]
    return server.post("/v1/datasets/join", json={"dataset_ids": ids, "key": "lot"} | options)


def from_tables(server, *tables):
    return server.post("/v1/datasets/from-tables", json={"tables": tables})


def test_the_hash_follows_the_table_and_not_the_file(server):
    clean = server.upload("lot,x\n007,1.5\n008,\n")
    messy = server.upload("Report\nlot;x\n007;1,50\n008;Bad Input\n".encode("utf-16"))
    assert clean["hash"] == messy["hash"] != server.upload("lot,x\n007,1.6\n008,\n")["hash"]
    assert cells(server, messy) == ["lot,x", "007,1.5", "008,"]
    assert [(c["name"], c["kind"], c["missing"]) for c in messy["columns"]] == [
        ("lot", "text", 0),
        ("x", "number", 1),
    ]
    assert ok(server.get(f"/v1/datasets/{messy['id']}/preview"))["rows"] == [
        ["007", "1.5"],
        ["008", ""],
    ]


def test_options_come_as_form_fields(server):
    text = "a;b;c\n1,234;-1;5\n"
    assert "`decimal`" in problem(server.send_file(text), 422, "ambiguous_file")
    assert cells(server, server.upload(text, decimal=",", sentinels=["-1", "5"]))[1] == "1.234,,"
    assert "decimel" in problem(server.send_file(text, decimel=","), 422)
    assert "no row" in problem(server.send_file("a,b\n"), 422, "empty_table")


def test_tags_are_resampled_as_the_form_says(server):
    rows = ["00,damper,10", "00,X9,350", "03,Y2,7.5", "05,X9,30", "08,damper,60", "10,damper,5"]
    text = "\n".join(["Time,Tag,Value", *(f"2026-05-14 08:{row}" for row in rows)])
    kinds = {"angle_columns": ["X9"], "result_columns": ["Y2"]}
    dataset = server.upload(text, rule="time_weighted_mean", interval_seconds=600, **kinds)
    assert cells(server, dataset)[1:] == [
        "2026-05-14T08:00:00Z,20,10,7.5",
        "2026-05-14T08:10:00Z,5,30,",
    ]


def test_text_in_a_download_cannot_run_as_a_formula(server):
    table = {
        "columns": ["=x"],
        "rows": [[-1], [2], [3]],
        "labels": {"t": ["=1+1", "@SUM(A1)", "-2+3"]},
    }
    dataset = ok(from_tables(server, table), 201)
    assert cells(server, dataset) == ["t,'=x", "'=1+1,-1", "'@SUM(A1),2", "'-2+3,3"]


def test_json_tables_match_on_ids_or_else_by_position(server):
    first = {"columns": ["a"], "rows": [[1], [None]], "ids": ["p", "q"]}
    second = {"columns": ["b"], "rows": [[20], [10], [30]], "ids": ["q", "p", "r"]}
    matched = ok(from_tables(server, first, second), 201)
    assert cells(server, matched) == ["id,a,b", "p,1,10", "q,,20"]
    assert "'r'" in matched["notes"][0]
    third = {"columns": ["c"], "rows": [[5], [6]]}
    assert cells(server, ok(from_tables(server, first, third), 201)) == ["id,a,c", "p,1,5", "q,,6"]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"columns": ["a", "b"], "rows": [[1, 2], [3]]}, "1 values in row 2"),
        ({"columns": ["a", "a"], "rows": [[1, 2]]}, "2 columns named 'a'"),
        ({"columns": ["a"], "rows": [[True]]}, "tables[1].rows[0][0]"),
        ({"columns": ["a"], "rows": [[1], [2]]}, "has 2 rows, but table 1 has 1"),
        ({"columns": ["a"], "rows": [[1]], "ids": []}, "0 values of 'id'"),
        ({"columns": [], "rows": []}, "is empty"),
    ],
)
def test_a_bad_json_table_is_named(server, table, cause):
    assert cause in problem(from_tables(server, {"columns": ["z"], "rows": [[0]]}, table), 422)


@pytest.mark.parametrize(
    ("keep", "rows"),
    [
        ("matched", ["2,20,200", "1,10,100"]),
        ("first", ["3,30,", "2,20,200", "1,10,100"]),
        ("all", ["3,30,", "2,20,200", "1,10,100", "4,,400"]),
    ],
)
def test_a_join_reports_unmatched_keys(server, keep, rows):
    joined = ok(
        join(server, "lot,a\n3,30\n2,20\n,5\n1,10\n", "Lot,b\n1,100\n2,200\n4,400\n", keep=keep),
        201,
    )
    assert cells(server, joined) == ["lot,a,b", *rows]
    assert all(part in " ".join(joined["notes"]) for part in ("'3'", "'4'", "have no 'lot'"))


@pytest.mark.parametrize(
    ("rule", "value"), [("first", 1), ("last", 3), ("mean", 2), ("sum", 4), ("count", 2)]
)
@pytest.mark.slow_except("mean-2")
def test_repeated_keys_need_a_rule(server, rule, value):
    tables = "lot,a\nx,9\n", "lot,b\nx,1\nx,3\n"
    assert "repeated in '2.csv': 'x'" in problem(join(server, *tables), 422, "repeated_keys")
    assert cells(server, ok(join(server, *tables, repeated=rule), 201))[1:] == [f"x,9,{value}"]


ARCS = """lot,start,end,power
x,2026-01-01 09:00,2026-01-01 09:10,3
y,2026-01-01 10:00,2026-01-01 10:01,
x,2026-01-01 08:00,2026-01-01 08:05,2
"""


def test_aggregates_reduce_a_table_to_one_row_for_each_key(server):
    aggregates = [
        {"name": "power", "function": "sum", "column": "power"},
        {"name": "energy", "function": "sum", "formula": "power * minutes(end - start)"},
        {"name": "arcs", "function": "count", "column": "start"},
        {"name": "read", "function": "count", "column": "power"},
        {"name": "top", "function": "first", "column": "power"},
        {"name": "latest", "function": "last", "column": "power", "order_column": "start"},
        {"name": "began", "function": "min", "column": "start"},
    ]
    joined = ok(join(server, "lot,a\nx,9\ny,8\n", ARCS, aggregates=aggregates), 201)
    assert cells(server, joined) == [
        "lot,a,power,energy,arcs,read,top,latest,began",
        "x,9,5,40,2,2,3,3,2026-01-01T08:00:00Z",
        "y,8,,,1,0,,,2026-01-01T10:00:00Z",
    ]


@pytest.mark.slow
def test_an_aggregate_that_fits_no_table_or_several_is_refused(server):
    ids = [server.upload(table)["id"] for table in ("lot,a\nx,9\n", ARCS)]
    for aggregate, cause in (
        ({"function": "sum", "column": "powr"}, "Did you mean 'power'"),
        ({"function": "sum", "formula": "power * (end - strat)"}, "at character 16"),
        ({"function": "sum", "formula": "rate(power)"}, "belong in a model's spec"),
        ({"function": "sum", "column": "start"}, "cannot take the sum of time"),
        ({"function": "count"}, "Give it a `dataset_id`"),
        ({"function": "sum"}, "either `column` or `formula`"),
        ({"function": "max", "column": "a", "name": "LOT"}, "needs a name"),
    ):
        request = {"dataset_ids": ids, "key": "lot", "aggregates": [{"name": "n"} | aggregate]}
        answer = server.post("/v1/datasets/join", json=request)
        assert (answer.status_code, cause in answer.text) == (422, True), answer.text


def test_rows_of_the_first_table_can_share_a_row(server):
    joined = ok(join(server, "lot,b\nx,1\nx,3\n", "lot,a\nx,9\n", repeated="share"), 201)
    assert cells(server, joined)[1:] == ["x,1,9", "x,3,9"]


def test_a_join_loses_no_column_of_the_same_name(server):
    joined = ok(join(server, "lot,same,T\nx,1,2\n", "lot,same,T\nx,1,3\n"), 201)
    assert cells(server, joined) == ["lot,same,T,T_2", "x,1,2,3"]
    assert "has '007'" in problem(
        join(server, "lot,a\n007,1\n", "lot,b\n7,1\n"), 422, "no_matching_keys"
    )


def test_a_sparse_laboratory_joins_a_dense_process_by_time(server):
    process = server.upload("t,x\n" + "".join(f"2026-01-01 10:{m:02},{m}\n" for m in range(10)))
    laboratory = server.upload(
        "taken,y\n2026-01-01 10:32:10,2\n2026-01-01 10:36:50,7\n2026-01-01 12:00:00,9\n"
    )

    def joined(first, second, **options):
        delays = {process["id"]: 0, laboratory["id"]: 1800}
        tables = [
            {"dataset_id": own["id"], "delay_seconds": delays[own["id"]]} for own in (first, second)
        ]
        body = {"tables": tables, "tolerance_seconds": 120} | options
        return ok(server.post("/v1/datasets/join-by-time", json=body), 201)

    dense = joined(process, laboratory)
    assert dense["rows"] == 10
    assert "2 of the 3 rows" in dense["notes"][0]
    assert server.table(dense).dropna()[["x", "y"]].to_numpy().tolist() == [[2, 2], [7, 7]]
    sparse = server.table(joined(laboratory, process, keep="matched"))
    assert sparse[["x", "y"]].to_numpy().tolist() == [[2, 2], [7, 7]]


def test_replicates_do_not_make_a_laboratory_look_dense(server):
    process = server.upload("t,x\n" + "".join(f"2026-01-01 08:{m:02},{m}\n" for m in range(60)))
    results = "".join(f"2026-01-01 08:{m},{m}\n" for m in (10, 10, 40, 40))
    tables = [{"dataset_id": own["id"]} for own in (process, server.upload("taken,y\n" + results))]
    body = {"tables": tables, "tolerance_seconds": 180}
    joined = server.table(ok(server.post("/v1/datasets/join-by-time", json=body), 201))
    assert joined.dropna()[["x", "y"]].to_numpy().tolist() == [[10, 10], [40, 40]]


def test_past_a_limit_nothing_is_stored(start):
    limits = {"max_upload_mb": 1, "max_request_mb": 1, "max_rows": 400, "max_columns": 30}
    server = start(**limits, max_blocks=5, max_batch=2)
    dataset = server.upload()
    server.train("m", dataset)
    blocks = [{"name": f"b{i}", "stage": 0, "columns": [f"c{i}"]} for i in range(6)]
    refused = {
        "UPLOAD_MB": server.send_file("a\n" + "1\n" * 600_000),
        "ROWS": server.send_file("a\n" + "1\n" * 401),
        "COLUMNS": server.send_file("a," * 31 + "\n" + "1," * 31),
        "BLOCKS": server.submit("m", dataset, {"blocks": blocks}),
        "BATCH": server.post("/v1/models/m/predict-batch", json={"samples": [{"values": {}}] * 3}),
        "REQUEST_MB": server.post(
            "/v1/datasets/join",
            content=iter([b" " * 2**20] * 2),
            headers={"Content-Type": "application/json"},
        ),
    }
    for setting, response in refused.items():
        assert f"STAGEWISE_MAX_{setting}" in problem(response, 413, "limit_exceeded")
    assert ok(server.get("/v1/datasets"))["total"] == 1
    assert not list((server.folder / "data" / "scratch").iterdir())


def test_an_oversized_upload_is_refused_before_its_body_is_sent(process_server):
    with socket.create_connection(("127.0.0.1", process_server.port), timeout=30) as connection:
        connection.sendall(
            b"POST /v1/datasets HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99999999999\r\n\r\n"
        )
        assert connection.recv(100).startswith(b"HTTP/1.1 413")
