"""Where the tasks run that fill a store's cache."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from cem_pipeline.online.plans.plan import Preparation
from cem_pipeline.online.spaces.stored_space import AnyStoredSpace
from cem_pipeline.runtime.local_tasks import LocalTasks
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.runtime.preflight import admit_tasks
from cem_pipeline.runtime.task_group import TaskGroup
from cem_pipeline.support.rates import CLUSTER_SECONDS, seconds


def preparation_tasks(
    pool: Pool, space: AnyStoredSpace, cost: Preparation, open_state: Callable[[AnyStoredSpace], Any]
) -> LocalTasks | TaskGroup:
    """They run here if starting the workers would take longer than it saves. Their state is `open_state(space)`."""
    workers = min(pool.slots_for(cost.memory), cost.tasks)
    saved = seconds(cost.work) * (1 - math.ceil(cost.tasks / workers) / cost.tasks)
    is_quicker_here = pool.is_embedded and saved <= (0 if pool.is_started else CLUSTER_SECONDS)
    if is_quicker_here or not space.cache.is_writable():
        return LocalTasks(partial(open_state, space))
    admit_tasks(pool, None, "this assembly", cost.memory, "use smaller elements, or fewer layers or modes")
    return TaskGroup(pool, partial(opened, space.recipe(), open_state))


def opened(make_space: Callable[[], AnyStoredSpace], open_state: Callable[[AnyStoredSpace], Any]) -> Any:
    return open_state(make_space())
