"""Job scripts. cluster/try_slurm.sh runs one on a real Slurm."""

import subprocess

import pytest
from support import command, write_workflow

import cem_pipeline as cem

TABLE = {"cores": 4, "memory": "16 GB", "walltime": "02:30:00", "jobs": 3, "host": "127.0.0.1"}


def plan_of(tmp_path, **table):
    return cem.load_workflow(write_workflow(tmp_path / "w.toml", cluster={"kind": "slurm"} | TABLE | table)).plan()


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
        ({"interface": "ib0"}, "exactly one of interface and host"),
    ],
)
def test_bad_tables_are_refused(tmp_path, table, message):
    with pytest.raises(cem.InputError, match=message):
        plan_of(tmp_path, **table)


def test_jobs_that_are_too_small_or_cannot_be_submitted_are_reported(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    small = command("build", write_workflow(tmp_path / "w.toml", cluster=TABLE | {"kind": "pbs", "memory": "400 MB"}))
    assert (small.exit_code, "the limit is 100 MB" in small.stderr) == (2, True)
    absent = command("build", write_workflow(tmp_path / "w.toml", cluster=TABLE | {"kind": "pbs"}))
    assert (absent.exit_code, "qsub is not on the PATH" in absent.stderr) == (1, True)
    assert not (tmp_path / "basis.zarr").exists()


def test_a_job_that_the_queue_refuses_is_reported_at_once(tmp_path, monkeypatch):
    (tmp_path / "sbatch").write_text("#!/bin/sh\necho 'no such partition' >&2\nexit 1\n")
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    outcome = command("build", write_workflow(tmp_path / "w.toml", cluster=TABLE | {"kind": "slurm"}))
    assert (outcome.exit_code, outcome.stderr) == (1, "error: slurm refused the job: no such partition\n")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["sbatch", "w.toml"]
