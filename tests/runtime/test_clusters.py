import gc
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import xarray as xr
import yaml
from distributed import Client
from processes import BIN, dask_cluster, dask_worker, listening_addresses, running
from support import LINE, PULSE, ROOT, command, relative, shot_table, wait_until, write_workflow

import cem_pipeline as cem
from cem_pipeline.runtime.code_version import code_digest
from cem_pipeline.runtime.pools import SchedulerPool

SURVEY = {
    "basis": {"elements": {"x": 3, "y": 2}, "modes": 3, "layers": 2},
    "shots": [shot_table(x={"start": 0.2, "stop": 0.8, "count": 6})],
    "receivers": {"at": {"x": [0.2, 0.7], "y": 0.2}},
}


@pytest.fixture(scope="module")
def expected(cluster, tmp_path_factory):
    return cem.load_workflow(write_workflow(tmp_path_factory.mktemp("local") / "w.toml", **SURVEY)).run(client=cluster)


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 3])
def test_a_running_scheduler_by_address_by_file_and_by_client(tmp_path, expected, basis, threads):
    with dask_cluster(tmp_path, workers=2, threads=threads) as (file, processes):
        address = json.loads(file.read_text())["address"]
        for name, scheduler in (("address", address), ("file", file)):
            (tmp_path / name).mkdir()
            outcome = command("run", write_workflow(tmp_path / name / "w.toml", **SURVEY), "--scheduler", scheduler)
            assert outcome.exit_code == 0, outcome.stderr
            assert "blocks on" in outcome.stderr
            assert relative(xr.open_dataset(tmp_path / name / "result.zarr").traces, expected.traces) < 1e-9
        assert {address.ip for process in processes for address in listening_addresses(process)} == {"127.0.0.1"}

        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2)
            mine, blas = client.submit(sum, [1, 2]), client.run(blas_threads())
            built = cem.build_basis(
                basis.medium, tmp_path / "b", elements=basis.elements, modes=4, layers=2, client=client
            )
            result = cem.assemble(built).solve(PULSE, LINE, end=1.0, client=client)
            assert relative(result.traces, cem.assemble(basis).solve(PULSE, LINE, end=1.0).traces) < 1e-9
            assert (client.status, mine.result(), client.run(blas_threads())) == ("running", 3, blas)


def blas_threads():
    return lambda: {pool["num_threads"] for pool in __import__("threadpoolctl").threadpool_info()}


@pytest.mark.skipif(shutil.which("openssl") is None, reason="openssl makes the certificates")
@pytest.mark.slow
def test_the_several_hosts_recipe_with_tls(tmp_path, expected):
    script, private = ROOT / "cluster" / "hosts.sh", tmp_path / "private"
    subprocess.run([script, "certificates", private], check=True, capture_output=True)
    workflow = write_workflow(tmp_path / "w.toml", **SURVEY)
    with running(script, "scheduler", private, "127.0.0.1"), running(script, "worker", private, 1):
        wait_until((private / "scheduler.json").exists)
        with running(script, "cem", private, "run", workflow, "--wait", 90) as client:
            assert client.wait() == 0
        without_keys = command("build", workflow, "--rebuild", "--scheduler", private / "scheduler.json", "--wait", 1)
    assert (without_keys.exit_code, "cannot reach the Dask scheduler at tls://" in without_keys.stderr) == (1, True)
    assert relative(xr.open_dataset(tmp_path / "result.zarr").traces, expected.traces) < 1e-9


def test_the_kubernetes_recipe_names_the_ports_that_the_operator_looks_up():
    spec = next(yaml.safe_load_all((ROOT / "cluster/kubernetes/cluster.yaml").read_text()))["spec"]
    for role in ("worker", "scheduler"):
        (container,) = spec[role]["spec"]["containers"]
        ports, arguments = {port["name"]: port["containerPort"] for port in container["ports"]}, container["args"]
        assert arguments[arguments.index("--dashboard-address") + 1] == f":{ports['http-dashboard']}"
    assert {port["name"]: port["targetPort"] for port in spec["scheduler"]["service"]["ports"]} == {
        name: name for name in ("tcp-comm", "http-dashboard")
    }


def test_an_unreachable_scheduler_is_reported(tmp_path):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        outcome = command("build", write_workflow(tmp_path / "w.toml"), "--scheduler", address, "--wait", 1)
    assert outcome.exit_code == 1
    assert f"cannot reach the Dask scheduler at {address}" in outcome.stderr
    assert not (tmp_path / "basis.zarr").exists()


@pytest.mark.parametrize("protocol", ["tcp", "tls"])
def test_a_client_that_cannot_connect_is_closed(protocol):
    def clients():
        return {found for found in gc.get_objects() if type(found) is Client}

    before = clients()
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(cem.ClusterError, match="cannot reach") as held:
            _ = SchedulerPool(f"{protocol}://127.0.0.1:{silent.getsockname()[1]}", (), wait=0.2).client
    assert {client.status for client in clients() - before} == {"closed"}, held


@pytest.mark.slow
def test_workers_that_cannot_do_the_work_are_reported(tmp_path):
    workflow = write_workflow(tmp_path / "w.toml")
    older = shutil.copytree(Path(cem.__file__).parent, tmp_path / "older" / "cem_pipeline")
    (older / "version.py").write_text('__version__ = "0.0.1"')

    with dask_cluster(tmp_path, workers=0) as (file, _), Client(scheduler_file=file, set_as_default=False) as client:

        def refusal(wait=90):
            outcome = command("build", workflow, "--scheduler", file, "--wait", wait)
            assert not (tmp_path / "basis.zarr").exists()
            return outcome.exit_code, outcome.stderr

        status, message = refusal(wait=1.5)
        assert (status, "waiting up to 1.5 s" in message, "has had no workers for 1.5 s" in message) == (1, True, True)
        with dask_worker(file, env={**os.environ, "PYTHONPATH": str(older.parent)}, cwd=older.parent):
            status, message = refusal()
            assert (status, "has version 0.0.1 of cem-pipeline" in message) == (1, True)
        wait_until(lambda: not client.nthreads())
        with dask_worker(
            file, "--memory-limit", "240MB", env={**os.environ, "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}
        ):
            status, message = refusal()
            assert (status, "of memory, and the limit is 240 MB" in message) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["a line", "the first releases"])
def test_a_worker_with_other_code_is_refused(tmp_path, change):
    other = shutil.copytree(Path(cem.__file__).parent, tmp_path / "other" / "cem_pipeline")
    if change == "a line":
        with (other / "basis" / "penalty.py").open("a") as file:
            file.write("_LARGEST = 1.0\n")
        expected = f"has other code in cem-pipeline {cem.__version__}"
    else:
        (other / "runtime" / "code_version.py").unlink()
        (other / "version.py").write_text('__version__ = "0.1.0"')
        expected = "has version 0.1.0 of cem-pipeline"
    environment = {**os.environ, "PYTHONPATH": str(other.parent)}
    with dask_cluster(tmp_path, workers=0) as (file, _), dask_worker(file, env=environment, cwd=other.parent):
        outcome = command("build", write_workflow(tmp_path / "w.toml"), "--scheduler", file, "--wait", 90)
    assert (outcome.exit_code, expected in outcome.stderr) == (1, True)
    assert not (tmp_path / "basis.zarr").exists()


def test_the_digest_of_the_code_ignores_line_endings_and_installed_examples(tmp_path):
    package = Path(cem.__file__).parent
    copy = shutil.copytree(package, tmp_path / "cem_pipeline", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "workflows", copy / "workflows", dirs_exist_ok=True)
    (copy / "api.py").write_bytes((copy / "api.py").read_bytes().replace(b"\n", b"\r\n"))
    assert code_digest(copy) == code_digest(package)
    (copy / "api.py").rename(copy / "interface.py")
    assert code_digest(copy) != code_digest(package)


def test_workers_that_do_not_see_the_store_are_reported(basis, cluster):
    with pytest.raises(cem.ClusterError, match="do not see memory://only-here"):
        cem.build_basis(basis.medium, "memory://only-here/basis.zarr", elements=basis.elements, modes=2, client=cluster)


@pytest.mark.slow
def test_the_embedded_cluster_needs_no_main_guard_and_leaks_nothing(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, cem_pipeline as cem\n"
        "medium = cem.Medium(1.0, grid=cem.Grid({'y': 8, 'x': 8}, extent={'x': 1, 'y': 1}))\n"
        "print(cem.build_basis(medium, 'b.zarr', elements={'x': 2, 'y': 2}, modes=2, workers=1).dimension)\n"
        "print(os.environ.get('MKL_NUM_THREADS'))\n"
    )
    environment = {name: value for name, value in os.environ.items() if name != "MKL_NUM_THREADS"}
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, env=environment)
    assert (done.stdout, done.stderr) == ("8\nNone\n", "")


def test_the_graph_carries_no_arrays(cluster, tmp_path, monkeypatch):
    sizes, submit = [], cluster.client.submit

    def measure(function, task, prepare, after, **options):
        sizes.append(len(cloudpickle.dumps((task, prepare))))
        return submit(function, task, prepare, after, **options)

    monkeypatch.setattr(cluster.client, "submit", measure)
    medium = cem.Medium(cem.channels((60, 60)), grid=cem.Grid({"x": 60, "y": 60}, extent={"x": 1, "y": 1}))
    cem.build_basis(medium, tmp_path / "b", elements={"x": 3, "y": 3}, modes=2, batch=1, client=cluster)
    assert len(sizes) == 18
    assert max(sizes) < 1000


@pytest.mark.slow
def test_stores_and_results_on_s3(tmp_path, expected):
    with running(BIN / "moto_server", "--host", "127.0.0.1", "--port", 0) as server:
        endpoint = f"http://127.0.0.1:{wait_until(lambda: listening_addresses(server))[0].port}"
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("AWS_", "FSSPEC_"))}
        environment |= {
            "AWS_ENDPOINT_URL": endpoint,
            "FSSPEC_S3_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }
        tables = SURVEY | {"basis": SURVEY["basis"] | {"store": "s3://bucket/run/basis.zarr"}}
        write_workflow(tmp_path / "w.toml", **tables, output={"path": "s3://bucket/run/result.zarr"})
        script = """
import numpy as np, pytest, s3fs, xarray as xr, cem_pipeline as cem
s3 = s3fs.S3FileSystem(use_listings_cache=False)
s3.mkdir("bucket")
for folder in ("", "basis.zarr/", "result.zarr/"):  # as a console's "Create folder" marks them
    s3.call_s3("put_object", Bucket="bucket", Key=f"run/{folder}")
workflow = cem.load_workflow("w.toml")
with cem.Cluster(workers=1) as cluster:
    workflow.run(client=cluster.client)
    s3.call_s3("put_object", Bucket="bucket", Key="run/basis.zarr/records/patches/c/1/")
    s3.pipe("bucket/run/result.zarr/.DS_Store", b"Bud1")
    s3.pipe("bucket/run/basis.zarr/records/patches/c/1/2/0", b"garbled")
    assert cem.open_basis("s3://bucket/run/basis.zarr").verify().patches == [(1, 2)]
    with pytest.raises(cem.StoreError):
        workflow.solve(overwrite=True)
    assert workflow.build(client=cluster).info()["complete"]
workflow.solve(overwrite=True)
written = s3.info("bucket/run/result.zarr/zarr.json")
workflow.run()
assert s3.info("bucket/run/result.zarr/zarr.json") == written
np.save("traces.npy", xr.open_zarr("s3://bucket/run/result.zarr").traces)
"""
        done = subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
    assert relative(np.load(tmp_path / "traces.npy"), expected.traces) < 1e-9
