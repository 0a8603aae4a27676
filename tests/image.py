"""The built image, run as the compose file says. `.ci/image` builds it, and then runs these tests.

Bubblewrap stands in for the container engine. All the containers share one loopback interface.
"""

import json
import os
import platform
import socket
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import pytest
from asyncua.sync import Server as OpcUaServer

from service.demo import simulator
from tests import compose
from tests.data import program
from tests.postgres import own_postgres
from tests.service.harness import (
    ADMIN_KEY,
    ENDLESS_SPEC,
    Process,
    Server,
    eventually,
    free_port,
    ok,
    problem,
)

BUILT = Path(os.environ["STAGEWISE_TEST_IMAGE"])
IMAGE, BASE = (json.loads((BUILT / f"{name}.json").read_text()) for name in ("image", "base"))
CONFIG = IMAGE["Docker"]["config"]
DOTENV = {
    "POSTGRES_PASSWORD": "not-for-anybody-else",
    "STAGEWISE_API_KEY": ADMIN_KEY,
    "STAGEWISE_SECRET_PAGER": "whsec_c3RhZ2V3aXNlIGluIGEgY29udGFpbmVy",
    "STAGEWISE_MAX_BATCH": "3",
}
SAMPLE = simulator.batch(5000)


class Container:
    def __init__(self, folder, name, dotenv=DOTENV):
        services = compose.services(dotenv)
        self.service, self.folder, root = services[name], folder / name, (BUILT / "root").resolve()
        self.folder.mkdir()
        (hosts := self.folder / "hosts").write_text(
            f"127.0.0.1 localhost {socket.gethostname()} {' '.join(services)}\n"
        )
        (root / "etc/hosts").touch()
        self._sandbox = [program("bwrap"), "--unshare-pid", "--die-with-parent"]
        self._sandbox += ["--ro-bind" if self.service.get("read_only") else "--bind", root, "/"]
        self._sandbox += ["--ro-bind", hosts, "/etc/hosts", "--proc", "/proc", "--dev", "/dev"]
        self._sandbox += ["--perms", "1777", "--tmpfs", "/dev/shm", "--chdir", CONFIG["WorkingDir"]]
        for number, path in enumerate(CONFIG["Volumes"]):  # a new volume is a copy of its folder
            volume = self.folder / f"volume-{number}"
            subprocess.run(["cp", "--archive", f"{root}{path}", volume], check=True)
            self._sandbox += ["--bind", volume, path]

        users = (line.split(":") for line in (root / "etc/passwd").read_text().splitlines())
        _, _, user, group, _, home, _ = next(own for own in users if own[2] == CONFIG["User"])
        self._as_user = ["setpriv", "--reuid", user, "--regid", group, "--clear-groups"]
        self._as_user += ["--no-new-privs", "--inh-caps=-all", "--bounding-set=-all"]
        self._env = {"HOME": home} | dict(pair.split("=", 1) for pair in CONFIG["Env"])
        self._env |= self.service["environment"]

    def start(self):
        command = [*self._sandbox, *self._as_user, *self.service["command"]]
        self.process = Process(command, self.folder / "log", self._env)

    def run(self, *command, mounts=()):
        command = [*self._sandbox, *mounts, *self._as_user, *command]
        return subprocess.run(command, env=self._env, capture_output=True, text=True, timeout=300)

    def python(self, script):
        finished = self.run("python", "-c", script)
        assert finished.returncode == 0, finished.stderr
        return finished.stdout.strip()

    def is_healthy(self):
        kind, *command = CONFIG["Healthcheck"]["Test"]
        assert kind == "CMD"
        return self.run(*command).returncode == 0

    def log(self):
        assert self.process.popen.poll() is None, self.process.log.read_text()
        return self.process.log.read_text()

    def main(self):
        """Bubblewrap's child is the init process, and the command is that one's child."""
        return self.process.family()[0].children()[0]

    def stop(self):
        self.main().terminate()
        return self.process.popen.wait(int(self.service["stop_grace_period"].removesuffix("s")))


@pytest.fixture
def up(tmp_path):
    """Starts containers by their names in the compose file, beside a new database."""

    def start(name, dotenv=DOTENV):
        (container := Container(tmp_path, name, dotenv)).start()
        stack.callback(container.process.kill)
        return container

    with own_postgres(port=5432) as postgres, ExitStack() as stack:
        given = compose.services(DOTENV)["database"]["environment"]
        postgres.add_owner(given["POSTGRES_USER"], given["POSTGRES_PASSWORD"])
        yield start


def client_of(container):
    (published,) = container.service["ports"]
    client = Server(container.folder, api_key=ADMIN_KEY)
    client.base_url = f"http://127.0.0.1:{published.partition(':')[2]}"

    def is_ready():
        container.log()
        with suppress(httpx.TransportError):
            return client.get("/health/ready").is_success

    eventually(is_ready, 120)
    return client


def test_the_image_adds_at_most_550_mb_to_its_base():
    layers = [json.loads(each["Manifest"])["layers"] for each in (IMAGE, BASE)]
    assert all(layer["mediaType"].endswith(".tar") for layer in layers[0] + layers[1])
    image, base = (sum(layer["size"] for layer in own) / 1e6 for own in layers)
    print(f"The image adds {image - base:.0f} MB to its base.")
    assert image - base <= 550


def test_from_the_start_through_training_and_a_prediction_to_sigterm(up):
    service, worker = up("service"), up("worker")
    server = client_of(service)
    assert service.is_healthy()
    assert service.main().uids().effective == worker.main().uids().effective == 10001

    dataset = server.upload()
    assert server.train("m", dataset) == 1
    assert "Job ended" not in service.log()
    eventually(lambda: "Job ended" in worker.log())
    assert server.predict("m", SAMPLE)["status"] == "normal"
    assert server.predict("m", simulator.batch(5000, "damp_lot"))["status"] == "fault"
    assert not list(service.folder.rglob("stagewise.db"))
    assert server.train("curved", dataset, simulator.SPEC | {"nonlinear": True}) == 1
    warnings = ok(server.get("/v1/models/curved/versions/1"))["summary"]["warnings"]
    assert "no_trees" not in [each["code"] for each in warnings]

    # A setting and a secret from `.env`.
    samples = {"samples": [{"values": SAMPLE}] * 4}
    assert "MAX_BATCH" in problem(server.post("/v1/models/m/predict-batch", json=samples), 413)
    webhook = {"url": f"http://127.0.0.1:{free_port()}/", "signing_secret": "pager"}
    ok(server.put("/v1/connections/pager", json={"webhook": webhook, "is_enabled": False}))

    assert "plotly.js v" in server.get("/static/plotly.min.js").text[:200]
    for path in ("/", "/static/main.js", "/docs", "/static/swagger-ui-bundle.js"):
        assert server.get(path).status_code == 200

    plc, url = OpcUaServer(), f"opc.tcp://127.0.0.1:{free_port()}"
    plc.set_endpoint(url)
    with plc:
        opcua = {"url": url, "security": "none"}
        assert ok(server.post("/v1/connections/test", json={"opcua": opcua}))["is_ok"]

    job = ok(server.submit("m", dataset, ENDLESS_SPEC), 202)
    eventually(worker.process.trainers)
    assert worker.stop() == 0
    assert server.job(job)["status"] == "queued"
    assert service.stop() == 0
    assert not service.is_healthy()
    for container in (service, worker):
        assert "Traceback" not in container.process.log.read_text()


def test_training_on_the_dask_profile(up):
    dotenv = DOTENV | {"STAGEWISE_DASK_SCHEDULER": "tcp://dask-scheduler:8786"}
    service, _, scheduler, _ = (
        up(name, dotenv) for name in ("service", "worker", "dask-scheduler", "dask-worker")
    )
    server = client_of(service)
    eventually(lambda: "Register worker" in scheduler.log(), 120)
    assert server.train("m") == 1
    assert "Receive client connection" in scheduler.log()


@pytest.mark.parametrize("name", ["service", "worker", "dask-scheduler", "dask-worker"])
def test_only_the_volume_can_be_written(tmp_path, name):
    container = Container(tmp_path, name)
    for folder in ("/tmp", "/var/tmp", "/home/stagewise"):  # which its user has the right to write
        assert "Read-only file system" in container.run("touch", f"{folder}/x").stderr
    assert container.run("touch", "/data/x").returncode == 0


def test_no_module_has_to_be_compiled_at_the_start(tmp_path):
    script = """if True:
        from importlib.machinery import SourceFileLoader as Loader
        compile_source = Loader.source_to_code
        Loader.source_to_code = lambda *given: print(given[2]) or compile_source(*given)
        import asyncua, distributed, psycopg, scipy.optimize, scipy.signal
        import service.cli, service.server, service.training.fitting
    """
    assert Container(tmp_path, "service").python(script) == ""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only these processors may lack AVX2")
def test_the_libraries_run_on_a_processor_without_avx(tmp_path):
    script = (
        "import numpy, polars, scipy.linalg; "
        "cells = polars.read_csv(b'a,b\\n2,0\\n0,4').to_numpy(); "
        "print(scipy.linalg.solve(cells @ numpy.eye(2), [1, 1]))"
    )
    container, host = Container(tmp_path, "service"), "/data/host"
    # The emulator is this machine's, so it runs with this machine's libraries.
    libraries = f"{host}/lib/x86_64-linux-gnu"
    emulator = [f"{libraries}/ld-linux-x86-64.so.2", "--library-path", libraries]
    emulator += [f"{host}/bin/qemu-x86_64", "-cpu", "Nehalem"]
    command = [*emulator, "/opt/stagewise/bin/python", "-c", script]
    finished = container.run(*command, mounts=["--ro-bind", "/usr", host])
    assert finished.stdout.strip() == "[0.5  0.25]", finished.stderr
