import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import psutil
import pytest
from distributed import Client

from service.demo import simulator
from tests.service.harness import (
    COMMAND,
    ENDLESS_SPEC,
    Process,
    dask,
    environment,
    eventually,
    free_port,
    ok,
    problem,
)

# Long enough to be interrupted, and short enough to finish.
SLOW_SPEC = simulator.SPEC | {"cross_validation": {"folds": 25}}


def running(server, job):
    return eventually(
        lambda: (own := server.job(job))["status"] == "running" and own["progress"] and own
    )


@pytest.mark.database
@pytest.mark.slow
def test_twenty_parallel_trainings_give_twenty_versions(start_process):
    servers = [start_process(workers=2, job_slots=2), start_process(job_slots=2)]
    dataset = servers[0].upload()
    with ThreadPoolExecutor(20) as pool:
        versions = list(pool.map(lambda n: servers[n % 2].train("m", dataset), range(20)))
    assert sorted(versions) == list(range(1, 21))
    assert ok(servers[0].get("/v1/models/m/alias-history"))["total"] == 1


@pytest.mark.database
def test_a_retried_request_makes_one_job(server, history, name):
    key = {"headers": {"Idempotency-Key": "order-17"}}
    with ThreadPoolExecutor(6) as pool:
        jobs = list(pool.map(lambda _: ok(server.submit(name, history, **key), 202), range(6)))
    assert len({job["id"] for job in jobs}) == 1
    assert server.job(jobs[0], wait=100)["version"] == 1
    assert ok(server.submit(name, history, **key), 202)["version"] == 1
    problem(server.submit(name, history, SLOW_SPEC, **key), 409, "idempotency_key_reused")


@pytest.mark.database
def test_a_failed_job_says_why(server, name):
    dataset = server.upload(simulator.history_csv(3))
    job = server.job(ok(server.submit(name, dataset), 202), wait=100)
    assert (job["status"], job["error_code"], job["version"]) == ("failed", "unusable_data", None)
    assert "needs 5 rows" in job["error"]
    problem(server.post(f"/v1/jobs/{job['id']}/cancel"), 409, "job_finished")


@pytest.mark.slow
@pytest.mark.database
def test_cancelling_ends_the_process(process_server, name):
    server = process_server
    dataset = server.upload()
    first, second = (ok(server.submit(name, dataset, ENDLESS_SPEC), 202) for _ in range(2))
    assert running(server, first)["progress"] < 1
    assert "job" in problem(server.delete(f"/v1/datasets/{dataset['id']}"), 409)
    (trainer,) = server.process.trainers()
    for job in (second, first):
        assert ok(server.post(f"/v1/jobs/{job['id']}/cancel"))["status"] == "cancelled"
    eventually(lambda: not trainer.is_running())
    assert server.train(name, dataset) == 1


@pytest.mark.parametrize("cap", [{"job_timeout_seconds": 1}, {"job_memory_mb": 20}])
@pytest.mark.slow
def test_a_job_past_a_cap_fails(start_process, cap):
    front = start_process(job_slots=0)
    start_process(**cap)
    job = front.job(ok(front.submit("m", front.upload(), ENDLESS_SPEC), 202), wait=100)
    assert job["status"] == "failed"
    assert next(iter(cap)).upper() in job["error"]


@pytest.mark.slow
def test_a_slow_start_of_the_trainer_does_not_cost_the_lease(start_process):
    server = start_process()
    dataset = server.upload()
    (forker,) = (p for p in server.process.family() if "forkserver" in " ".join(p.cmdline()))
    forker.suspend()
    job = ok(server.submit("m", dataset), 202)
    eventually(lambda: server.job(job)["status"] == "running")
    server.job(job, wait=2 * server.settings["job_lease_seconds"])
    forker.resume()
    job = server.job(job, wait=100)
    assert (job["status"], job["attempts"]) == ("succeeded", 1)


@pytest.mark.slow
def test_a_job_that_keeps_being_killed_is_given_up(start_process):
    server = start_process(job_attempts=2)
    job = ok(server.submit("m", server.upload(), ENDLESS_SPEC), 202)
    for attempt in (1, 2):
        eventually(lambda n=attempt: running(server, job)["attempts"] == n)
        server.process.trainers()[0].kill()
    job = server.job(job, wait=100)
    assert (job["status"], job["error_code"], job["attempts"]) == ("failed", "worker_lost", 2)


@pytest.mark.database
@pytest.mark.slow
def test_a_job_survives_a_kill_of_the_server_and_leaves_no_orphan(start_process):
    server = start_process(workers=2)
    job = ok(server.submit("m", server.upload(), SLOW_SPEC), 202)
    running(server, job)
    family = server.process.family()
    server.process.popen.kill()

    def is_gone(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    eventually(lambda: all(map(is_gone, family)))
    server.start()
    job = server.job(job, wait=100)
    assert (job["status"], job["version"], job["attempts"]) == ("succeeded", 1, 2)
    assert ok(server.get("/v1/models/m/versions"))["total"] == 1


@pytest.mark.database
@pytest.mark.slow
def test_a_worker_that_wakes_up_late_registers_nothing(start_process, tmp_path):
    server = start_process(job_slots=0)
    job = ok(server.submit("m", server.upload(), SLOW_SPEC), 202)
    env = environment(**server.settings | {"job_slots": 1})
    workers = [Process([*COMMAND, "worker"], tmp_path / "late.log", env)]
    try:
        running(server, job)  # which was a heartbeat, so none is under way now
        workers[0].popen.send_signal(signal.SIGSTOP)
        workers.append(Process([*COMMAND, "worker"], tmp_path / "second.log", env))
        assert server.job(job, wait=100)["version"] == 1
        workers[0].popen.send_signal(signal.SIGCONT)
        eventually(
            lambda: any(end in workers[0].log.read_text() for end in ("Job ended", "Job withdrawn"))
        )
    finally:
        for worker in workers:
            worker.kill()
    assert ok(server.get("/v1/models/m/versions"))["total"] == 1


@pytest.mark.database
@pytest.mark.slow
def test_a_shutdown_answers_waiting_callers_and_hands_the_job_back(start_process):
    server = start_process()
    job = ok(server.submit("m", server.upload(), ENDLESS_SPEC), 202)
    with httpx.Client(trust_env=False) as other, ThreadPoolExecutor() as pool:
        waiting = pool.submit(other.get, f"{server.url}/v1/jobs/{job['id']}?wait=200", timeout=100)
        running(server, job)
        server.process.popen.terminate()
        assert ok(waiting.result())["status"] == "running"
    assert server.process.popen.wait(60) == 0
    job = start_process(job_slots=0).job(job)
    assert (job["status"], job["attempts"]) == ("queued", 0)


@pytest.mark.database
@pytest.mark.slow
def test_a_kill_amid_uploads_and_promotions_loses_nothing_acknowledged(start_process):
    server = start_process()
    dataset = server.upload()
    for _ in range(2):
        server.train("m", dataset)
    uploads, moves, text = [], [], simulator.history_csv(3000)

    def repeat(call, acknowledged):
        with suppress(httpx.TransportError):
            while (response := call()).is_success:
                acknowledged.append(response.json())

    with ThreadPoolExecutor(3) as pool:
        for _ in range(2):
            pool.submit(repeat, lambda: server.send_file(text), uploads)
        pool.submit(repeat, lambda: server.promote("m", 2 - len(moves) % 2), moves)
        try:
            eventually(lambda: len(uploads) > 3 and len(moves) > 3)
        finally:
            server.process.kill()
    server.start()
    stored = ok(server.get("/v1/datasets"))["items"]
    assert all(upload in stored for upload in uploads)
    assert all(len(server.table(own)) == own["rows"] for own in stored)
    history = ok(server.get("/v1/models/m/alias-history?limit=1000"))["items"]
    assert all(move in history for move in moves[-900:])
    assert server.predict("m", {})["version"] == history[0]["version"]


@pytest.mark.slow
def test_training_runs_on_a_dask_cluster(start_process, tmp_path, server, line):
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    cluster = [dask(tmp_path, "scheduler", "--port", port)]
    cluster += [dask(tmp_path, "worker", address, "--nthreads", 1, "--no-nanny") for _ in range(2)]
    try:
        with Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            remote = start_process(dask_scheduler=address)
            remote.train(line)
            assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    finally:
        for process in cluster:
            process.kill()
    there, here = (own.predict(line, simulator.batch(5000)) for own in (remote, server))
    assert there["predictions"]["hardness"] == pytest.approx(here["predictions"]["hardness"])
