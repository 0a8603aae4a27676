import io
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig

import pandas as pd
import pytest

from service.demo import polymer, simulator
from tests.data import ROOT, program
from tests.lines import line, rmse
from tests.service.conftest import running
from tests.service.harness import QUICK_SPEC, eventually, ok


@pytest.fixture(scope="module")
def server(process_server):
    return process_server


def test_the_everyday_path(server, tmp_path, name):
    def output(*arguments):
        ended = server.cli(*arguments)
        assert ended.returncode == 0, ended.stderr
        return ended.stdout

    table, spec = tmp_path / "history.csv", tmp_path / "spec.json"
    table.write_text(simulator.history_csv(100), encoding="utf-8")
    spec.write_text(json.dumps(QUICK_SPEC))
    dataset = output("upload", table, "-o", "sentinels=-1", "-o", "sentinels=-2").strip()
    assert ok(server.get(f"/v1/datasets/{dataset}"))["columns"][1]["sentinels"] == [-1, -2]
    joined = output("join", dataset, dataset, "--key", "batch").strip()
    first = server.cli("train", name, dataset, spec)
    assert f"{name} version 1 (production)" in first.stdout
    assert "100%" in first.stderr
    output("train", name, joined, spec, "--description", "second")
    assert "version 2" in output("promote", name, 2, "--expected-version", 1)
    assert re.search(r"2 +production .* second", output("list", name))
    assert re.search(rf"{name} +2 +2 +production=2", output("list"))
    assert "version 1" in output("rollback", name)

    values = simulator.measured_at(0, simulator.batch(3))
    answer = json.loads(
        output("predict", name, "ns=2;s=X=1", *(f"{k}={v}" for k, v in values.items()))
    )
    assert answer == server.predict(name, {"ns=2;s=X": 1} | values)
    before = output("datasets")
    scores = pd.read_csv(io.StringIO(output("score", name, table, "--stage", 0)))
    assert scores["hardness_predicted"][2] == pytest.approx(
        answer["predictions"]["hardness"]["value"]
    )
    assert output("datasets") == before


@pytest.mark.slow
def test_streams_and_replays(server, tmp_path, name):
    table, spec = line(900, [5], tags=4, every=3)
    dataset = server.upload(table[:700].to_csv(index=False))
    server.train(name, dataset, spec | {"method": "mbpls"})
    settings = "--interval-seconds", 60, "--tag", "ns=2;s=X", "x0", "--freeze-bias"
    made = server.cli("stream", name, name, *settings)
    assert made.stdout == f"{name} follows production of {name}\n"
    stream = ok(server.get(f"/v1/streams/{name}"))
    assert (stream["interval_seconds"], stream["tags"]) == (60, {"ns=2;s=X": "x0"})
    assert stream["is_bias_frozen"]
    assert re.search(rf"{name} +{name} +production", server.cli("streams").stdout)

    table[700:].to_csv(file := tmp_path / "later.csv", index=False)
    before, output = server.cli("datasets").stdout, tmp_path / "steps.csv"
    replay = server.cli("replay", name, file, "--result-delay-steps", 4, "--output", output)
    steps = pd.read_csv(output)
    printed = re.search(r"(?m)^y +(\d+) +\S+ +\S+ +(\S+)", replay.stdout)
    assert (len(steps), int(printed[1])) == (200, table.y[700:].count())
    assert float(printed[2]) == pytest.approx(rmse(table.y[700:], steps.y_predicted), rel=0.01)
    assert "100%" in replay.stderr
    assert "700 steps" in server.cli("replay", name, dataset["id"]).stdout
    table[700:].assign(time=table.time.dt.floor("10min")).to_csv(file, index=False)
    assert "180 rows that repeat" in server.cli("replay", name, file).stdout
    assert server.cli("datasets").stdout == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["list", "nobody"], "no model named 'nobody'"),
        (["upload", "absent.csv"], "absent.csv"),
        (["train", "m", "d", "README.md"], "not valid JSON"),
        (["predict", "m", "a=high"], "not COLUMN=NUMBER"),
        (["stream", "s", "nobody"], "no model named 'nobody'"),
        (["replay", "m", "absent.csv"], "absent.csv"),
        (["list", "--url", "nowhere"], "No server answers"),
        (["serve"], "Cannot listen"),
    ],
)
@pytest.mark.slow_except("arguments0-no model named 'nobody'", "arguments6-No server answers")
def test_a_mistake_gets_a_message(server, arguments, cause):
    ended = server.cli(*arguments)
    assert ended.returncode
    assert cause in ended.stderr
    assert "Traceback" not in ended.stderr


def run_the_readmes(title, server, folder):
    """What the section's commands print."""
    program("curl")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    section = readme.split(f"## {title}")[1].split("\n## ")[0]
    script = "\n".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL))
    path = f"{sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}"
    ended = subprocess.run(
        ["bash", "-e", "-c", script.replace("127.0.0.1:8000", f"127.0.0.1:{server.port}")],
        cwd=folder,
        env=os.environ | {"PATH": path, "STAGEWISE_URL": server.url},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


@pytest.mark.slow
def test_the_readmes_way_to_a_live_stream(server, tmp_path):
    (tmp_path / "historian.csv").write_text(polymer.historian_csv(range(10_000)))
    (tmp_path / "laboratory.csv").write_text(polymer.laboratory_csv(range(10_000)))
    printed = run_the_readmes("From exports to a live stream", server, tmp_path)
    answer = json.loads(printed.splitlines()[-1])
    (result,) = answer["results"]
    assert (answer["skipped"], list(result["predictions"])) == ([], ["melt_index"])
    delays = [polymer.FEED_DELAY, polymer.REACTOR_DELAY]
    assert [each["steps"] for each in result["heading"]] == pytest.approx(delays, abs=2)


def test_the_readmes_call_for_one_sample(server, tmp_path):
    (tmp_path / "batches.csv").write_text(simulator.history_csv(100), encoding="utf-8")
    answer = json.loads(run_the_readmes("One sample at a time", server, tmp_path).splitlines()[-1])
    assert (answer["stage"], answer["status"], list(answer["predictions"])) == (
        0,
        "normal",
        ["hardness", "dissolution"],
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_the_demo_runs_when_installed_outside_the_checkout(tmp_path, source):
    copy, target = tmp_path / "source", tmp_path / "installed"
    for folder in ("engine", "service", "migrations"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / file, copy)

    def run(*command):
        subprocess.run(command, cwd=copy, check=True, capture_output=True)

    pip, alone = [sys.executable, "-m", "pip"], ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        run(*pip, "wheel", *alone, ".")
        (package,) = copy.glob("*.whl")
    else:
        for step in (
            "init",
            "add .",
            "-c user.name=test -c user.email=test@localhost commit -m test",
        ):
            run(program("git"), *step.split())
        package = f"git+{copy.as_uri()}"
    run(*pip, "install", *alone, "--target", target, package)
    shutil.rmtree(copy)
    assert {path.name.split("-")[0] for path in target.iterdir()} == {
        "bin",
        "engine",
        "service",
        "stagewise",
    }

    # Without `site`, the checkout's editable install is out of sight; the libraries are not.
    path = os.pathsep.join([str(target), sysconfig.get_path("purelib")])
    command = [
        "env",
        f"PYTHONPATH={path}",
        sys.executable,
        "-S",
        target / "bin" / "stagewise",
        "demo",
    ]
    with running(tmp_path, command=command, cwd=tmp_path) as demo:
        printed = eventually(
            lambda: re.search(r"(?s).*(Ctrl-C|stopped)", demo.process.log.read_text()), 120
        )[0]
        assert re.search(r"2 +fault .* press: ejection_force", printed)
        curl = re.search(r"(?m)^curl .*", printed)[0]
        assert json.loads(subprocess.check_output(curl, shell=True))["status"] == "normal"
        assert ok(demo.get("/v1/models/tablet-line/units?status=fault"))["total"] >= 4
        assert demo.get("/static/main.js").status_code == 200
        errors = dict(re.findall(r"(?m)^the (stream|last result) +(\S+)", printed))
        assert float(errors["stream"]) < 0.5 * float(errors["last result"])
        assert ok(demo.get("/v1/streams/polymer-line"))["steps"] >= 2880
        assert re.search(r"50 +react +normal .*\n60 +react +fault .* pressure is", printed)
        followed = ok(demo.get("/v1/models/batch-reactor/units?stream=batch-reactor&finished=true"))
        assert "fault" in {unit["status"] for unit in followed["items"]}
