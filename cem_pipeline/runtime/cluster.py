"""Where Dask tasks run."""

import json
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Self

from cem_pipeline.model import checks
from cem_pipeline.support.errors import ClusterError, InputError
from cem_pipeline.support.limits import memory_limit, require_memory

if TYPE_CHECKING:  # importing distributed takes longer than many commands do
    from distributed import Client

_CONNECT_SECONDS = 10.0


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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()
        self._client = None

    @property
    def client(self) -> "Client":
        if self._client is None:
            self._client = self._resources.enter_context(self._connect())
        return self._client

    def _connect(self) -> AbstractContextManager["Client"]:
        from distributed import Client, Security

        from cem_pipeline.runtime.embedded import embedded_cluster

        if self._scheduler is None:
            return embedded_cluster(self._slots())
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

    def _slots(self) -> int:
        """How many tasks run at once. This does not start the embedded cluster."""
        if not self._embedded:
            return max(1, sum(self.client.nthreads().values()))
        from dask.system import CPU_COUNT

        return self._workers or int(CPU_COUNT)

    def _job_script(self) -> str | None:
        return None

    def _slots_for(self, memory: float) -> int:
        """Where the number of workers is ours to choose, it is as many as have this much memory each."""
        if self._embedded and self._workers is None and self._client is None:
            return max(1, min(self._slots(), int(memory_limit() // memory)))
        return self._slots()

    def _memory_per_task(self, slots: int) -> float | None:
        if self._embedded:
            return memory_limit() / slots
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        return min((w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]), default=None)

    def _make_room(self, what: str, memory: float, advice: str) -> None:
        """Refuse tasks that cannot fit. Where the number of workers is ours to choose, use fewer instead."""
        slots = self._slots_for(memory)
        if self._embedded and slots < self._slots():
            self._workers = slots
        if (limit := self._memory_per_task(slots)) is not None:
            require_memory(f"each worker of {what}", memory, limit, advice)


@contextmanager
def cluster_for(client: "Client | Cluster | None", workers: int | None) -> Iterator[Cluster]:
    """The cluster that a user's arguments name. Only one that is made here is closed here."""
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
