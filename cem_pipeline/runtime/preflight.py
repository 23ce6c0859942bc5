"""Checks of a cluster before work is sent to it."""

from cem_pipeline.runtime.cluster import Cluster
from cem_pipeline.runtime.workers import ask_workers, wait_for_workers
from cem_pipeline.support.errors import ClusterError
from cem_pipeline.support.location import Location, leftover_name
from cem_pipeline.version import __version__


def check_cluster(cluster: Cluster, shared: Location | None) -> None:
    """Make sure that there are workers, with this version of the package, which see the folder `shared`."""
    wait_for_workers(cluster)
    if not cluster._embedded:
        _check_versions(cluster)
    if shared is not None and not (cluster._embedded and shared.is_local):
        _check_shared(cluster, shared)


def admit_tasks(cluster: Cluster, shared: Location | None, what: str, memory: float, advice: str) -> None:
    """Check the cluster, and that each of its tasks may use `memory`."""
    cluster._make_room(what, memory, advice)  # before an embedded cluster starts with too many workers
    check_cluster(cluster, shared)
    cluster._make_room(what, memory, advice)  # the workers may only just have arrived


def _check_versions(cluster: Cluster) -> None:
    def imported_version() -> str | None:  # nested, so that it travels by value to where the package may be absent
        try:
            return str(__import__("cem_pipeline").__version__)
        except ImportError:
            return None

    # The scheduler unpacks each task, so it needs the package too.
    with cluster._talking() as client:
        members = {"the scheduler": client.run_on_scheduler(imported_version)}
    members |= {f"worker {address}": theirs for address, theirs in ask_workers(cluster, imported_version).items()}
    for name, theirs in members.items():
        if theirs != __version__:
            has = f"has version {theirs} of cem-pipeline" if theirs else "cannot import cem-pipeline"
            raise ClusterError(f"{name} {has}, and this process has {__version__}; install the same everywhere")


def _check_shared(cluster: Cluster, shared: Location) -> None:
    # A fresh file, because a worker may have a stale copy of the folder under the same path.
    probe = shared / leftover_name()
    probe.write(b"probe")
    try:
        seen = ask_workers(cluster, _sees, probe)
    finally:
        probe.remove()
    if blind := [address for address, sees in seen.items() if not sees]:
        raise ClusterError(
            f"{len(blind)} of {len(seen)} workers, such as {blind[0]}, do not see {shared}; "
            "put it on a file system or object store that all of them share"
        )


def _sees(probe: Location) -> bool:
    try:
        return probe.read() is not None
    except Exception:  # each object store has errors of its own
        return False
