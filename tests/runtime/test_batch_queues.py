"""Job scripts, and jobs in a queue of a few lines of shell. cluster/try_slurm.sh runs them on a real Slurm."""

import os
import shlex
import subprocess
import time
from contextlib import suppress

import dask
import dask_jobqueue  # noqa: F401 (its defaults would be lost if it were first imported within dask.config.set)
import psutil
import pytest
from processes import is_gone, listening_addresses
from support import command, wait_until, write_workflow

import cem_pipeline as cem
from cem_pipeline.runtime.task_group import TaskGroup

TABLE = {"cores": 4, "memory": "16 GB", "walltime": "02:30:00", "jobs": 3, "interface": "lo"}


def plan_of(tmp_path, **table):
    return workflow_of(tmp_path, **table).plan()


def workflow_of(folder, **table):
    table = {key: value for key, value in ({"kind": "slurm"} | TABLE | table).items() if value is not None}
    return cem.load_workflow(write_workflow(folder / "w.toml", cluster=table))


def install(folder, name, script):
    (folder / name).write_text(f"#!/bin/bash\n{script}\n")
    (folder / name).chmod(0o755)


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["#SBATCH -p short", "#SBATCH -A geo", "#SBATCH --cpus-per-task=4", "#SBATCH -t 02:30:00"]),
        ("pbs", ["#PBS -q short", "#PBS -A geo", "#PBS -l walltime=02:30:00"]),
        ("lsf", ["#BSUB -q short", '#BSUB -P "geo"', "#BSUB -n 4", "#BSUB -W 2:30"]),
    ],
)
def test_each_queue_gets_its_script_from_the_same_table(tmp_path, kind, lines):
    plan = plan_of(tmp_path, kind=kind, queue="short", account="geo")
    assert set(lines) <= set(plan.job_script.splitlines())
    for flag in ("--nthreads 1", "--nworkers 4", "--lifetime 7650s"):
        assert flag in plan.job_script
    assert plan.workers == 12


def test_text_stays_text_when_the_script_runs(tmp_path):
    awkward = "a b; touch made $(touch made) `touch made` 'quoted' \"twice\""
    python = tmp_path / "my python; $HOME"
    python.write_text('#!/bin/sh\nprintf "%s" "$GREETING"\n')
    python.chmod(0o755)
    script = plan_of(tmp_path, python=str(python), environment=[f"GREETING={awkward}"], modules=[awkward]).job_script
    done = subprocess.run(["bash", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == awkward
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("kind", ["slurm", "pbs", "lsf"])
def test_logs_may_lie_under_a_folder_with_a_space(tmp_path, kind):
    (folder := tmp_path / "Zoë's runs; #2").mkdir()
    lines = map(shlex.split, plan_of(folder, kind=kind, logs="job logs").job_script.splitlines())
    paths = [words[2:] for words in lines if words[1:2] in (["-o"], ["-e"])]
    assert [[path.rpartition("/")[0] for path in each] for each in paths] == [[str(folder / "job logs")]] * 2
    assert not (folder / "job logs").exists()


@pytest.mark.parametrize(("kind", "prefix"), [("slurm", "#SBATCH"), ("pbs", "#PBS"), ("lsf", "#BSUB")])
def test_what_the_site_configured_is_kept(tmp_path, kind, prefix):
    site = {
        "job-extra-directives": ["--site=1"],
        "job-script-prologue": ["source /site/setup"],
        "worker-extra-args": ["--worker-port", "9000:9100"],
        "log-directory": str(tmp_path / "site"),
    }
    with dask.config.set({f"jobqueue.{kind}.{key}": value for key, value in site.items()}):
        script = plan_of(tmp_path, kind=kind, directives=["--mine=1"], modules=["mine"], logs="logs").job_script
    assert f"{prefix} --site=1\n" in script
    assert script.index("--site=1") < script.index("--mine=1") < script.index("/site/setup") < script.index("load mine")
    assert "--worker-port 9000:9100 --lifetime" in script
    assert str(tmp_path / "site") not in script


@pytest.mark.parametrize(
    ("table", "site", "expected"),
    [
        ({"host": "127.0.0.1"}, None, ["lo"]),
        ({"host": "localhost:8786"}, "ib1", ["lo"]),
        ({"host": "login1", "interface": "ib0"}, "ib1", ["ib0"]),
        ({"host": "login1"}, "ib1", ["ib1"]),
        ({"host": "login1"}, None, []),
    ],
)
def test_workers_are_confined_or_the_user_is_told(tmp_path, caplog, table, site, expected):
    with dask.config.set({"jobqueue.slurm.interface": site}):
        words = plan_of(tmp_path, **{"interface": None} | table).job_script.split()
    assert [words[place + 1] for place, word in enumerate(words) if word == "--interface"] == expected
    assert ("binds only the scheduler" in caplog.text) == (not expected)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"queue": "short\ntouch made"}, "cluster.queue"),
        ({"account": "geo --uid=0"}, "cluster.account"),
        ({"directives": ["--qos=a\ntouch made"]}, "one line"),
        ({"environment": ["A B=1"]}, "NAME=value"),
        ({"environment": ["A=1\n#SBATCH -p other"]}, "line breaks"),
        ({"walltime": "2h"}, "hours:minutes:seconds"),
        ({"lifetime": "3h"}, "90% of the walltime"),
        ({"memory": "plenty"}, "cluster.memory"),
        ({"interface": None}, "needs interface or host"),
        ({"logs": 'a" -p "other'}, "cluster.logs"),
        ({"logs": "$(touch made)"}, "cluster.logs"),
        ({"logs": "a\ntouch made"}, "cluster.logs"),
    ],
)
def test_bad_tables_are_refused(tmp_path, table, message):
    with pytest.raises(cem.InputError, match=message):
        plan_of(tmp_path, **table)


def test_jobs_that_are_too_small_or_cannot_be_submitted_are_reported(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    small = command("build", write_workflow(tmp_path / "w.toml", cluster=TABLE | {"kind": "pbs", "memory": "400 MB"}))
    assert (small.exit_code, "the limit is 80 MB" in small.stderr) == (2, True)
    absent = command("build", write_workflow(tmp_path / "w.toml", cluster=TABLE | {"kind": "pbs"}))
    assert (absent.exit_code, "qsub is not on the PATH" in absent.stderr) == (1, True)
    assert not (tmp_path / "basis.zarr").exists()


@pytest.mark.parametrize(
    ("kind", "submit", "script"),
    [
        ("slurm", "sbatch", "echo 'No such queue' >&2; exit 1"),
        ("lsf", "bsub", "echo 'No such queue' >&2; exit 255"),
        ("pbs", "qsub", "echo 'No such queue'"),
    ],
)
def test_a_job_that_the_queue_refuses_is_reported_at_once(tmp_path, monkeypatch, kind, submit, script):
    install(tmp_path, submit, script)
    monkeypatch.setenv("PATH", str(tmp_path))
    outcome = command("build", write_workflow(tmp_path / "w.toml", cluster=TABLE | {"kind": kind}))
    assert (outcome.exit_code, outcome.stderr) == (1, f"error: {kind} refused the job: No such queue\n")
    assert sorted(path.name for path in tmp_path.iterdir()) == [submit, "w.toml"]


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """An LSF that starts each job at once. Yields a function that lists the jobs so far, by their process ids."""
    (numbers := tmp_path / "jobs").touch()
    start = 'script=$(cat); set -m; bash -c "$script" >/dev/null 2>&1 &'
    install(tmp_path, "bsub", f'{start} echo $! >>{numbers}; echo "Job <$!> is submitted"')
    install(tmp_path, "bkill", "kill -KILL -- -$1")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def jobs():
        return list(map(int, numbers.read_text().split()))

    yield jobs
    for job in jobs():  # none may outlive its run
        with suppress(psutil.NoSuchProcess):
            wait_until(lambda job=job: is_gone(psutil.Process(job)), seconds=20)


@pytest.mark.slow
def test_a_job_whose_workers_have_all_retired_is_replaced(tmp_path, queue):
    workflow = workflow_of(tmp_path, kind="lsf", cores=2, jobs=1, lifetime="3s", host="127.0.0.1", interface=None)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}), workflow._pool(None) as cluster:
        assert all(address.startswith("tls://127.0.0.1:") for address in wait_until(cluster.client.nthreads))
        wait_until(lambda: len(queue()) == 2)


@pytest.mark.slow
def test_a_task_that_outlasts_every_worker_is_not_repeated_for_ever(tmp_path, queue):
    def endless(state):
        time.sleep(600)

    workflow = workflow_of(tmp_path, kind="lsf", cores=1, jobs=1, lifetime="3s", tls=False, wait=90)
    with workflow._pool(None) as cluster, TaskGroup(cluster, dict) as tasks:
        tasks.submit(endless)
        with pytest.raises(cem.ClusterError, match="raise the walltime"):
            list(tasks.results())
    assert len(queue()) > 1


@pytest.mark.slow
def test_a_job_that_the_queue_kills_is_replaced_and_the_build_ends(tmp_path, queue):
    workflow = workflow_of(tmp_path, kind="lsf", cores=2, jobs=1, logs="logs", wait=90)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}), workflow._pool(None) as cluster:
        wait_until(lambda: len(cluster.client.nthreads()) == 2)
        assert {address.ip for address in listening_addresses(psutil.Process(queue()[0]))} == {"127.0.0.1"}
        subprocess.run(["bkill", str(queue()[0])], check=True)
        workflow._build(rebuild=False).run(cluster)
        assert not cem.open_basis(tmp_path / "basis.zarr").verify()
    assert (len(queue()), (tmp_path / "logs").is_dir()) == (2, True)


def test_jobs_follow_the_work_and_outlast_a_refusal(tmp_path, monkeypatch, caplog):
    """These jobs never leave the queue, which refuses the second."""
    answer = 'n=$(wc -l <asked); [ $n = 2 ] && echo "Too many" && exit 1; echo $n'
    install(tmp_path, "sbatch", f'cp "$1" script; echo >>asked; {answer}')
    install(tmp_path, "scancel", "echo $1 >>cancelled")
    (cancelled := tmp_path / "cancelled").touch()
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    workflow = workflow_of(tmp_path, cores=2, jobs=3, tls=False)
    site = {"jobqueue.slurm.scheduler-options": {"contact_address": "tcp://login1:8786"}}
    with dask.config.set(site | {"distributed.deploy.lost-worker-timeout": "0.2s"}), workflow._pool(None) as cluster:
        tasks = cluster.client.map(abs, range(500))
        wait_until(lambda: (tmp_path / "asked").read_text() == "\n" * 4)
        cluster.client.cancel(tasks)
        wait_until(lambda: cancelled.read_text().split() == ["3", "4"])
    assert cancelled.read_text().split() == ["3", "4", "1"]
    assert "dask_worker tcp://login1:8786 " in (tmp_path / "script").read_text()
    assert caplog.text.count("slurm refused the job: Too many") == 1
