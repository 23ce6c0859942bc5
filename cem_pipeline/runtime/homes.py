"""A worker for each of some chains of tasks, which are quicker if they stay where their data is."""

from collections import Counter

from cem_pipeline.runtime.pools import Pool


class Homes:
    """A home is None while the cluster has no worker."""

    def __init__(self, pool: Pool, count: int) -> None:
        self._pool = pool
        self._homes: list[str | None] = [None] * count
        self.refresh()

    def __getitem__(self, number: int) -> str | None:
        return self._homes[number]

    def refresh(self) -> None:
        """Move a chain whose worker has gone, or has more than its share, to the least busy one."""
        with self._pool.talking() as client:
            threads: dict[str, int] = client.nthreads()
        loads: Counter[str | None] = Counter(home for home in self._homes if home in threads)
        for number, home in enumerate(self._homes):
            idlest = min(sorted(threads), key=lambda worker: (loads[worker] + 1) / threads[worker], default=None)
            if home in threads and (loads[idlest] + 1) / threads[idlest or home] >= loads[home] / threads[home]:
                continue
            loads[home] -= 1
            loads[idlest] += 1
            self._homes[number] = idlest
