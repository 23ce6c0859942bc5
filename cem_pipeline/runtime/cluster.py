"""Where Dask tasks run."""

import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from cem_pipeline.model import checks
from cem_pipeline.runtime.embedded import embedded_cluster
from cem_pipeline.runtime.in_worker import memory_per_task
from cem_pipeline.support.errors import HOW_TO_RESUME, ClusterError, InputError
from cem_pipeline.support.limits import machine_memory, memory_limit, require_memory

if TYPE_CHECKING:  # importing distributed takes longer than many commands do
    from distributed import Client

CONNECTION_LOST = f"the connection to the Dask scheduler was lost. {HOW_TO_RESUME}"
_CONNECT_SECONDS = 10.0
_MORE_MEMORY = "give the workers more (by default Dask pauses one at 80% of its memory)"


class Cluster:
    """A Dask cluster that is started, or connected to, when it is first needed. Use it in a `with` block.

    Without `scheduler` it is the embedded cluster, of `workers` processes on loopback. `scheduler` is the
    address or the scheduler file of a running cluster, reached with TLS if the three `tls_` files are given.
    A run gives up after `wait` seconds without any worker.
    """

    def __init__(
        self,
        *,
        workers: int | None = None,
        scheduler: str | os.PathLike[str] | None = None,
        tls_ca_file: str | os.PathLike[str] | None = None,
        tls_cert: str | os.PathLike[str] | None = None,
        tls_key: str | os.PathLike[str] | None = None,
        wait: float = 30.0,
    ) -> None:
        if workers is not None and scheduler is not None:
            raise InputError("workers sizes the local cluster, so it cannot go with a scheduler")
        self._tls = [os.fspath(file) for file in (tls_ca_file, tls_cert, tls_key) if file is not None]
        if self._tls and (len(self._tls) < 3 or scheduler is None):
            raise InputError("TLS needs a scheduler, and all of the CA file, the certificate and the key")
        for file in self._tls:
            if not Path(file).is_file():
                raise InputError(f"the TLS file {file} does not exist")
        self._workers = None if workers is None else checks.whole("workers", workers)
        self._scheduler = None if scheduler is None else os.fspath(scheduler)
        self._wait = checks.positive("wait", wait)
        self._embedded = scheduler is None
        self._client: Client | None = None
        self._resources = ExitStack()
        self._rooms: dict[str, float] = {}  # the memory for each task, by the worker's address
        self._lifetime = math.inf  # of a worker
        self._has_told_of_pause = False

    def __repr__(self) -> str:
        return f"<Cluster: {f'{self._slots()} local workers' if self._embedded else self._scheduler or 'batch jobs'}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()
        self._client = None

    @property
    def client(self) -> "Client":
        """Dask's client. The workers start when it is first asked for."""
        if self._client is None:
            self._client = self._resources.enter_context(self._connect())
        return self._client

    def _connect(self) -> AbstractContextManager["Client"]:
        if self._scheduler is None:
            return embedded_cluster(self._slots())
        from distributed import Client, Security

        address, security = _address(self._scheduler), None
        if self._tls:
            ca_file, cert, key = self._tls
            security = Security(tls_ca_file=ca_file, tls_client_cert=cert, tls_client_key=key, require_encryption=True)
        try:
            client: Client = Client(
                address, security=security, timeout=min(self._wait, _CONNECT_SECONDS), set_as_default=False
            )
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            cause = error.__cause__ or error
            raise ClusterError(f"cannot reach the Dask scheduler at {address}: {cause}") from error
        return client

    @contextmanager
    def _talking(self) -> Iterator[Any]:
        """Dask's network errors are OSErrors, and would pass for those of the disk."""
        client = self.client
        if client.status != "running":
            raise ClusterError(CONNECTION_LOST)
        try:
            yield client
        except OSError as error:
            raise ClusterError(CONNECTION_LOST) from error

    def _scheduler_info(self) -> dict[str, Any]:
        with self._talking() as client:  # its own scheduler_info() gives old news if the scheduler is gone
            return dict(client.sync(client.scheduler.identity))

    def _slots(self) -> int:
        """How many tasks run at once. This does not start the embedded cluster."""
        if not self._embedded:
            return max(1, sum(worker["nthreads"] for worker in self._scheduler_info()["workers"].values()))
        from dask.system import CPU_COUNT

        return self._workers or int(CPU_COUNT)

    def _job_script(self) -> str | None:
        return None

    def _slots_for(self, memory: float) -> int:
        """Where the number of workers is ours to choose, it is as many as have this much memory each."""
        if self._embedded and self._workers is None and self._client is None:
            return max(1, min(self._slots(), int(machine_memory() // memory)))
        return self._slots()

    def _memory_per_task(self, slots: int) -> float:
        """Infinite while there is no worker to ask."""
        if self._embedded:
            return min(machine_memory() / slots, memory_limit())
        workers = self._scheduler_info()["workers"]
        if not workers.keys() <= self._rooms.keys():
            with self._talking() as client:  # one that cannot answer is for the checks of the cluster to report
                self._rooms = dict.fromkeys(workers, math.inf) | client.run(memory_per_task, on_error="ignore")
        return min((self._rooms[address] for address in workers), default=math.inf)

    def _require_room(self, what: str, memory: float, slots: int, advice: str) -> None:
        if not self._embedded:
            advice = "; or ".join(filter(None, (_MORE_MEMORY, advice)))
        require_memory(what, memory, self._memory_per_task(slots), advice)

    def _make_room(self, what: str, memory: float, advice: str) -> None:
        """Refuse tasks that cannot fit. Where the number of workers is ours to choose, use fewer instead."""
        slots = self._slots_for(memory)
        if self._embedded and slots < self._slots():
            self._workers = slots
        self._require_room(f"each worker of {what}", memory, slots, advice)


@contextmanager
def cluster_for(client: "Client | Cluster | None", workers: int | None) -> Iterator[Cluster]:
    """The cluster that a user's arguments name, or else their default Client. Only one made here is closed."""
    if client is None and workers is None and "distributed" in sys.modules:
        with suppress(ValueError):  # there is none
            running = sys.modules["distributed"].default_client()
            client = running if running.status == "running" else None
    if client is None:
        with Cluster(workers=workers) as cluster:
            yield cluster
        return
    if workers is not None:
        raise InputError("workers sizes the local cluster, so it cannot go with a client")
    if isinstance(client, Cluster):
        yield client
        return
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(f"client must be a distributed.Client or a cem_pipeline.Cluster, not {client!r}")
    borrowed = Cluster(wait=600.0)  # a user's own cluster may be waiting in a batch queue
    borrowed._client, borrowed._embedded = client, False
    yield borrowed


def _address(scheduler: str) -> str:
    if ":" in scheduler and not Path(scheduler).is_file():
        return scheduler
    try:
        return str(json.loads(Path(scheduler).read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{scheduler} is neither an address, such as tcp://host:8786, nor a readable scheduler file"
        ) from error
