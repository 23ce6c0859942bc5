"""Where Dask tasks run, as users name it."""

import os
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Self

from cem_pipeline.model import checks
from cem_pipeline.runtime.pools import BorrowedPool, EmbeddedPool, Pool, SchedulerPool
from cem_pipeline.support.errors import InputError

if TYPE_CHECKING:  # importing distributed takes longer than many commands do
    from distributed import Client


class Cluster:
    """A Dask cluster that is started, or connected to, when it is first needed.

    Use it in a `with` block, and pass it as `client` to the functions that compute.

    Parameters
    ----------
    workers : int, optional
        The number of worker processes to start on this machine, which listen only on loopback.
        The default is one for each core, or fewer if that many would not fit in memory.
    scheduler : str or path, optional
        The address or the scheduler file of a running cluster, which is used in place of local workers.
    tls_ca_file, tls_cert, tls_key : str or path, optional
        The files with which to reach `scheduler` over TLS. Give all three or none.
    wait : float, default 30.0
        The seconds without any worker after which a run gives up.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> with cem.Cluster(workers=2) as cluster:
    ...     cluster
    <Cluster: 2 local workers>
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
        tls_files = [os.fspath(file) for file in (tls_ca_file, tls_cert, tls_key) if file is not None]
        if tls_files and (len(tls_files) < 3 or scheduler is None):
            raise InputError("TLS needs a scheduler, and all of the CA file, the certificate and the key")
        for file in tls_files:
            if not Path(file).is_file():
                raise InputError(f"the TLS file {file} does not exist")
        if workers is not None:
            workers = checks.whole("workers", workers)
        wait = checks.positive("wait", wait)
        self._pool: Pool = (
            EmbeddedPool(workers, wait) if scheduler is None else SchedulerPool(os.fspath(scheduler), tls_files, wait)
        )

    def __repr__(self) -> str:
        return f"<Cluster: {self._pool}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool.close()

    @property
    def client(self) -> "Client":
        """distributed.Client: Dask's client. The workers start when it is first asked for."""
        return self._pool.client


def pool_for(client: "Client | Cluster | None", workers: int | None = None) -> AbstractContextManager[Pool]:
    """The workers that a user's arguments name, or else those of their default Client.

    Leaving the block closes only a pool that was made here.
    """
    if client is None and workers is None:
        client = _default_client()
    if client is None:
        return Cluster(workers=workers)._pool
    if workers is not None:
        raise InputError("workers sizes the local cluster, so it cannot go with a client")
    if isinstance(client, Cluster):
        return nullcontext(client._pool)
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(f"client must be a distributed.Client or a cem_pipeline.Cluster, not {client!r}")
    return BorrowedPool(client)


def as_cluster(pool: Pool) -> Cluster:
    """The pool in the form that public functions take."""
    cluster = Cluster()
    cluster._pool = pool
    return cluster


def _default_client() -> "Client | None":
    if "distributed" not in sys.modules:
        return None
    try:
        client: Client = sys.modules["distributed"].default_client()
    except ValueError:  # there is none
        return None
    return client if client.status == "running" else None
