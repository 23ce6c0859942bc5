"""Pools of Dask workers, as the package sees them: how many tasks they run at once, and with how much memory."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

from cem_pipeline.runtime.embedded import embedded_cluster
from cem_pipeline.runtime.in_worker import memory_per_task
from cem_pipeline.support.errors import HOW_TO_RESUME, ClusterError, InputError
from cem_pipeline.support.limits import machine_memory, memory_limit, require_memory

if TYPE_CHECKING:  # importing distributed takes longer than many commands do
    from distributed import Client

CONNECTION_LOST = f"the connection to the Dask scheduler was lost. {HOW_TO_RESUME}"
_CONNECT_SECONDS = 10.0
_QUEUE_SECONDS = 600.0  # a user's own cluster may be waiting in a batch queue
_MORE_MEMORY = "give the workers more (by default Dask pauses one at 80% of its memory)"


class Pool(ABC):
    """Workers that are started, or connected to, when they are first needed. Use it in a `with` block.

    A run gives up after `wait` seconds without any worker.
    """

    is_embedded: ClassVar[bool] = False  # whether the workers share this machine, so that work may as well stay here

    def __init__(self, wait: float) -> None:
        self.wait = wait
        self.worker_lifetime = math.inf
        self.has_told_of_pause = False
        self._client: Client | None = None
        self._resources = ExitStack()
        self._task_memory: dict[str, float] = {}  # the bytes for each task, by the worker's address

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._resources.close()
        self._client = None

    @abstractmethod
    def _connect(self) -> AbstractContextManager["Client"]: ...

    @property
    def is_started(self) -> bool:
        return self._client is not None

    @property
    def client(self) -> "Client":
        return self.start()

    def start(self) -> "Client":
        if self._client is None:
            self._client = self._resources.enter_context(self._connect())
        return self._client

    @contextmanager
    def talking(self) -> Iterator[Any]:
        """Yield the client. Dask's network errors are OSErrors, and would otherwise pass for those of the disk."""
        client = self.client
        if client.status != "running":
            raise ClusterError(CONNECTION_LOST)
        try:
            yield client
        except OSError as error:
            raise ClusterError(CONNECTION_LOST) from error

    def scheduler_info(self) -> dict[str, Any]:
        with self.talking() as client:  # the client's own scheduler_info() is stale if the scheduler is gone
            return dict(client.sync(client.scheduler.identity))

    def job_script(self) -> str | None:
        """The script that is submitted, if the workers are jobs of a batch queue."""
        return None

    def slots(self) -> int:
        """How many tasks run at once."""
        workers = self.scheduler_info()["workers"].values()
        return max(1, sum(worker["nthreads"] for worker in workers))

    def slots_for(self, memory: float) -> int:
        """How many tasks run at once if each needs this much memory."""
        return self.slots()

    def memory_per_task(self, slots: int) -> float:
        """The memory that each of `slots` tasks may use. It is infinite while there is no worker to ask."""
        workers = self.scheduler_info()["workers"]
        if not workers.keys() <= self._task_memory.keys():
            with self.talking() as client:  # the preflight checks report any worker that cannot answer
                answers = client.run(memory_per_task, on_error="ignore")
            self._task_memory = dict.fromkeys(workers, math.inf) | answers
        return min((self._task_memory[address] for address in workers), default=math.inf)

    def memory_per_worker(self) -> float:
        """The memory that the threads of any one worker may use together."""
        threads = [worker["nthreads"] for worker in self.scheduler_info()["workers"].values()]
        return self.memory_per_task(self.slots()) * min(threads, default=1)

    def require_room(self, what: str, memory: float, slots: int, advice: str) -> None:
        """Refuse tasks that cannot fit."""
        advice = f"{_MORE_MEMORY}; or {advice}" if advice else _MORE_MEMORY
        require_memory(what, memory, self.memory_per_task(slots), advice)

    def make_room(self, what: str, memory: float, advice: str) -> None:
        """Get ready for tasks of this much memory, or refuse them."""
        self.require_room(f"each worker of {what}", memory, self.slots_for(memory), advice)


class EmbeddedPool(Pool):
    """Processes on this machine. Unless their number is given, it is one for each core, or as many as fit."""

    is_embedded = True

    def __init__(self, workers: int | None, wait: float = 30.0) -> None:
        super().__init__(wait)
        self._workers = workers

    def __str__(self) -> str:
        return f"{self.slots()} local workers"

    def _connect(self) -> AbstractContextManager["Client"]:
        return embedded_cluster(self.slots())

    def slots(self) -> int:
        from dask.system import CPU_COUNT

        return self._workers or int(CPU_COUNT)

    def slots_for(self, memory: float) -> int:
        if self._workers is not None or self.is_started:
            return self.slots()
        fitting = int(machine_memory() // memory)
        return max(1, min(self.slots(), fitting))

    def memory_per_task(self, slots: int) -> float:
        return min(machine_memory() / slots, memory_limit())

    def require_room(self, what: str, memory: float, slots: int, advice: str) -> None:
        require_memory(what, memory, self.memory_per_task(slots), advice)

    def make_room(self, what: str, memory: float, advice: str) -> None:
        fitting = self.slots_for(memory)
        if fitting < self.slots():
            self._workers = fitting
        super().make_room(what, memory, advice)


class SchedulerPool(Pool):
    """The workers of a running scheduler. `tls_files` are the CA file, the certificate and the key, or none."""

    def __init__(self, scheduler: str, tls_files: Sequence[str], wait: float) -> None:
        super().__init__(wait)
        self._scheduler = scheduler
        self._tls_files = tls_files

    def __str__(self) -> str:
        return self._scheduler

    def _connect(self) -> AbstractContextManager["Client"]:
        from distributed import Client, Security

        address = _address(self._scheduler)
        security = None
        if self._tls_files:
            ca_file, cert, key = self._tls_files
            security = Security(tls_ca_file=ca_file, tls_client_cert=cert, tls_client_key=key, require_encryption=True)
        timeout = min(self.wait, _CONNECT_SECONDS)
        client: Any = Client.__new__(Client)  # so that there is one to close if it cannot connect
        try:
            client.__init__(address, security=security, timeout=timeout, set_as_default=False)
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            with suppress(AttributeError, OSError):
                client.close()  # if the garbage collector does this while another client starts, both hang
            cause = error.__cause__ or error
            raise ClusterError(f"cannot reach the Dask scheduler at {address}: {cause}") from error
        return cast("Client", client)


class BorrowedPool(Pool):
    """The workers of a user's own client, which is left open."""

    def __init__(self, client: "Client") -> None:
        super().__init__(_QUEUE_SECONDS)
        self._borrowed = client

    def _connect(self) -> AbstractContextManager["Client"]:
        return nullcontext(self._borrowed)


def _address(scheduler: str) -> str:
    """The address of a scheduler that is given by its address or by its scheduler file."""
    if ":" in scheduler and not Path(scheduler).is_file():
        return scheduler
    try:
        return str(json.loads(Path(scheduler).read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{scheduler} is neither an address, such as tcp://host:8786, nor a readable scheduler file"
        ) from error
