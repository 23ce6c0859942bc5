"""A gradient, beside the same shots stepped forward, on the network of fast cracks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import cem_pipeline as cem
from benchmarks.bench import Bench
from benchmarks.case import Case, Row, Table, relative
from benchmarks.media import models

LOUDER = 1.1  # the observed data are our own traces times this, so the misfit is known


def measure(bench: Bench) -> Iterator[Row]:
    folder = bench.folder()
    experiment = models.crack_network(bench)
    observing = replace(experiment, shape=experiment.shape | {"amplitude": LOUDER})
    shots = bench.size(48, 2)
    receivers = bench.size(200, 10)
    tables = {"solve": {"integrator": "implicit"}, "gradient": {"observed": "result.zarr"}}

    bench.cem("run", experiment.workflow(folder, 1, receivers, **tables))  # it builds, and fills the cache
    solve = bench.cem("solve", observing.workflow(folder, shots, receivers, **tables), overwrite=True)
    gradient = bench.cem("gradient", experiment.workflow(folder, shots, receivers, **tables))

    residuals = (1 - 1 / LOUDER) * cem.open_result(folder / "result.zarr").traces.values
    expected = np.sum(residuals**2, axis=(1, 2)) / 2 * experiment.end / experiment.samples
    yield {
        "shots": shots,
        "solve": solve.seconds,
        "gradient": gradient.seconds,
        "client": gradient.client_bytes,
        "worker": gradient.worker_bytes,
        "misfit_error": relative(cem.open_result(folder / "gradient.zarr").misfit.values, expected),
    }


TABLE = Table(
    {
        "Shots": "{shots}",
        "`cem solve`": "{solve:time}",
        "`cem gradient`": "{gradient:time}",
        "Ratio": "{ratio:times}",
        "Memory of the client": "{client:bytes}",
        "Memory of a worker": "{worker:bytes}",
    },
    lambda row: {"ratio": row["gradient"] / row["solve"]},
)
CASE = Case("gradients", "A gradient, against the same shots alone", 3, measure, (TABLE,), {"misfit_error": 0.05})
