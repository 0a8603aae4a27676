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

from service.demo import simulator
from tests.data import ROOT, program
from tests.service.conftest import running
from tests.service.harness import QUICK_SPEC, eventually, ok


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


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["list", "nobody"], "no model named 'nobody'"),
        (["upload", "absent.csv"], "absent.csv"),
        (["train", "m", "d", "README.md"], "not valid JSON"),
        (["predict", "m", "a=high"], "not COLUMN=NUMBER"),
        (["list", "--url", "nowhere"], "No server answers"),
        (["serve"], "Cannot listen"),
    ],
)
def test_a_mistake_gets_a_message(server, arguments, cause):
    ended = server.cli(*arguments)
    assert ended.returncode
    assert cause in ended.stderr
    assert "Traceback" not in ended.stderr


def test_the_readmes_calls(server, tmp_path):
    program("curl")
    section = (
        (ROOT / "README.md")
        .read_text(encoding="utf-8")
        .split("## Your own data")[1]
        .split("\n## ")[0]
    )
    script = "\n".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL))
    (tmp_path / "batches.csv").write_text(simulator.history_csv(100), encoding="utf-8")
    path = f"{sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}"
    ended = subprocess.run(
        ["bash", "-e", "-c", script.replace("127.0.0.1:8000", f"127.0.0.1:{server.port}")],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "STAGEWISE_URL": server.url},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr
    answer = json.loads(ended.stdout.splitlines()[-1])
    assert (answer["stage"], answer["status"], list(answer["predictions"])) == (
        0,
        "normal",
        ["hardness", "dissolution"],
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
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
