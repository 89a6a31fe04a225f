"""A real scheduler and real workers, each in a process of its own, on loopback."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest
from support import SIR

import kermack
from kermack import KermackError, KermackWarning

SMALL = kermack.parse(SIR)
JOB = {"times": [20, 40, 80], "method": "ssa", "runs": 40_000, "seed": 7}


def wait_for(condition, process=None):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        assert process is None or process.poll() is None
        time.sleep(0.005)


@pytest.fixture
def cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    note, processes = tmp_path / "scheduler.json", []

    def start(role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--host=127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address=127.0.0.1:0", f"--scheduler-file={note}", *arguments]
        processes.append(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port=0")
        for _ in range(2):
            start("worker", "--nthreads=1", "--no-nanny", f"--local-directory={tmp_path}")
        with distributed.Client(scheduler_file=str(note), set_as_default=False, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_results_though_a_worker_is_killed(cluster, tmp_path, monkeypatch):
    from kermack.experiments.execution.checkpoints import Checkpoint

    (client, workers), write = cluster, Checkpoint.write

    def write_and_kill(self, number, parts):
        if number == 10:
            workers[0].kill()
        write(self, number, parts)

    monkeypatch.setattr(Checkpoint, "write", write_and_kill)
    remote = kermack.simulate(SMALL, client=client, checkpoint=tmp_path / "job", **JOB)
    assert workers[0].wait() != 0
    assert len(client.nthreads()) == 1
    assert remote.identical(kermack.simulate(SMALL, **JOB))

    address, values = client.scheduler.address, {"beta": np.linspace(0.1, 0.5, 600)}
    options = {"times": [10, 30], "thresholds": True}
    assert kermack.sweep(SMALL, values, client=address, **options).identical(
        kermack.sweep(SMALL, values, **options)
    )
    school = kermack.load("boarding-school")
    assert kermack.fit(school, starts=24, client=client).estimates == kermack.fit(school, starts=24).estimates
    there, here = (kermack.fit(school, method="nuts", seed=1, client=x).posterior for x in (client, None))
    assert there.equals(here)


def test_a_killed_client_resumes_where_it_was(tmp_path):
    folder, job = tmp_path / "job", JOB | {"runs": 100_000, "seed": None, "summary": True}
    script = f"import kermack; kermack.simulate(kermack.parse({SIR!r}), checkpoint={str(folder)!r}, **{job})"
    with subprocess.Popen([sys.executable, "-c", script]) as client:
        wait_for((folder / "batch-000003.npz").exists, client)
        client.kill()
    written = {path: path.stat().st_mtime_ns for path in folder.glob("batch-*.npz")}
    assert len(written) < 64
    resumed = kermack.simulate(SMALL, checkpoint=folder, **job)
    assert all(path.stat().st_mtime_ns == moment for path, moment in written.items())
    seed = json.loads((folder / "job.json").read_text())["seed"]
    assert resumed.identical(kermack.simulate(SMALL, **job | {"seed": seed}))


@pytest.mark.parametrize(
    ("model", "changes", "cause"),
    [
        (SMALL, {"seed": 8}, "seed"),
        (SMALL, {"times": [20]}, "times"),
        (SMALL.with_values(beta=0.4), {}, "values"),
        (kermack.parse(SIR.replace("gamma * I", "2 * gamma * I")), {}, "model"),
    ],
)
def test_a_resume_of_another_job_is_refused(tmp_path, model, changes, cause):
    job = JOB | {"runs": 10, "checkpoint": tmp_path}
    kermack.simulate(SMALL, **job)
    with pytest.raises(KermackError, match=f"another job.*{cause}"):
        kermack.simulate(model, **job | changes)


def test_a_damaged_batch_is_done_again(tmp_path):
    job = JOB | {"runs": 600, "checkpoint": tmp_path}
    first = kermack.simulate(SMALL, **job)
    (tmp_path / "batch-000001.npz").write_bytes(b"PK")
    with pytest.warns(KermackWarning, match="damaged"):
        assert kermack.simulate(SMALL, **job).identical(first)


def test_a_fit_resumes_only_with_its_own_data(tmp_path):
    school = kermack.load("boarding-school")
    first = kermack.fit(school, checkpoint=tmp_path)
    assert kermack.fit(school, checkpoint=tmp_path).estimates == first.estimates
    with pytest.raises(KermackError, match=r"another job.*data"):
        kermack.fit(school, first.observed.frame.iloc[:-1], checkpoint=tmp_path)
