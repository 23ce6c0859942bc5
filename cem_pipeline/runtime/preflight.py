"""Checks of a cluster before work is sent to it."""

from cem_pipeline.runtime.code_version import CODE_VERSION, version_conflict
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.runtime.workers import ask_workers, wait_for_workers
from cem_pipeline.support.errors import ClusterError
from cem_pipeline.support.location import Location, leftover_name


def check_cluster(pool: Pool, shared: Location | None) -> None:
    """Make sure that there are workers, with the same code of this package, which see the folder `shared`."""
    wait_for_workers(pool)
    if not pool.is_embedded:
        _check_versions(pool)
    if shared is not None and not (pool.is_embedded and shared.is_local):
        _check_shared(pool, shared)


def admit_tasks(pool: Pool, shared: Location | None, what: str, memory: float, advice: str) -> None:
    """Check the cluster, and that each of its tasks may use `memory`."""
    pool.make_room(what, memory, advice)  # before an embedded cluster starts with too many workers
    check_cluster(pool, shared)
    pool.make_room(what, memory, advice)  # the workers may only just have arrived


def _check_versions(pool: Pool) -> None:
    def imported_version() -> str | None:  # nested, so that it travels by value to where the package may be absent
        from importlib import import_module

        # Releases before 0.2.0 have no CODE_VERSION, only __version__.
        for module, name in (("runtime.code_version", "CODE_VERSION"), ("version", "__version__")):
            try:
                return str(getattr(import_module(f"cem_pipeline.{module}"), name))
            except ImportError:
                continue
        return None

    # The scheduler unpacks each task, so it needs the package too.
    with pool.talking() as client:
        members = {"the scheduler": client.run_on_scheduler(imported_version)}
    for address, version in ask_workers(pool, imported_version).items():
        members[f"worker {address}"] = version
    for member, version in members.items():
        if version != CODE_VERSION:
            raise version_conflict(member, version, CODE_VERSION)


def _check_shared(pool: Pool, shared: Location) -> None:
    # The probe is a fresh file, because a worker may have a stale copy of the folder under the same path.
    probe = shared / leftover_name()
    probe.write(b"probe")
    try:
        seen = ask_workers(pool, _sees, probe)
    finally:
        probe.remove()
    blind = [address for address, sees in seen.items() if not sees]
    if blind:
        raise ClusterError(
            f"{len(blind)} of {len(seen)} workers, such as {blind[0]}, do not see {shared}; "
            "put it on a file system or object store that all of them share"
        )


def _sees(probe: Location) -> bool:
    try:
        return probe.read() is not None
    except Exception:  # each object store has errors of its own
        return False
