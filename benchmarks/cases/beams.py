"""The cost of an array's beams, against that of its full matrix and of one element's shot."""

import time
from collections.abc import Iterator

import numpy as np

import cem_pipeline as cem
from benchmarks.bench import Bench
from benchmarks.case import Case, Row, Table, relative
from benchmarks.media import specimens

WIDEST_ANGLE = 40.0
FILLED = 0.8  # the share of the face that the array covers, and of the pitch that an element does


def measure(bench: Bench) -> Iterator[Row]:
    cells = bench.size(400, 40)
    elements = bench.size(64, 4)
    experiment = specimens.concrete(cells, cells_per_wavelength=20)
    basis = cem.load_workflow(experiment.workflow(bench.folder())).build(client=bench.cluster)

    width = cells * experiment.spacing[0]
    centre = {"x": width / 2, "z": 0.0}
    pitch = FILLED * width / elements
    array = cem.Transducer(centre, {"z": 1.0}, count=elements, pitch=pitch, width=FILLED * pitch)
    element = cem.Transducer(centre, {"z": 1.0}, width=FILLED * pitch)
    wavelet = experiment.wavelet
    speed = specimens.MORTAR[0]
    angles = np.linspace(-WIDEST_ANGLE, WIDEST_ANGLE, bench.size(100, 6))
    surveys = {
        "matrix": cem.Shot(array, wavelet),
        "beams": cem.Shot(array, wavelet, steer=angles, speed=speed),
        "element": cem.Shot(element, wavelet),
        "focused": cem.Shot(array, wavelet, focus={"x": width / 2, "z": width / 2}, speed=speed),
        "last_beam": cem.Shot(array, wavelet, steer=WIDEST_ANGLE, speed=speed),
    }
    seconds = {}
    traces = {}
    for name, shots in surveys.items():
        for _ in range(bench.size(2, 1)):  # the first also fills the store's cache
            started = time.perf_counter()
            result = cem.assemble(basis).solve(shots, cem.Receivers(array), end=experiment.end, client=bench.cluster)
            seconds[name] = time.perf_counter() - started
        traces[name] = result.traces.values
    # A beam that was summed from the elements must equal the same beam when it is stepped alone.
    yield seconds | {"error": relative(traces["beams"][-1], traces["last_beam"][0])}


TABLE = Table(
    {
        "The full matrix": "{matrix:time}",
        "100 beams": "{beams:time}",
        "One element": "{element:time}",
        "One focused beam": "{focused:time}",
    }
)
CASE = Case("beams", "An array's beams, against its full matrix", 2, measure, (TABLE,), {"error": 0.01})
