"""The cost of a 64-element array's beams, against that of its full matrix and of one element's shot, on concrete."""

import time
import warnings

import numpy as np
import specimens
from common import relative, report, scratch

import cem_pipeline as cem

CELLS, CELLS_PER_WAVELENGTH, ELEMENTS, BEAMS = 400, 20, 64, 100
REPEATS = 2  # of which the first also fills the store's cache


def main():
    warnings.simplefilter("ignore", cem.AccuracyWarning)
    specimen = specimens.concrete(CELLS, CELLS_PER_WAVELENGTH)
    centre, pitch = {"x": specimen.width / 2, "z": 0.0}, 0.8 * specimen.width / ELEMENTS
    probe = cem.Transducer(centre, {"z": 1.0}, count=ELEMENTS, pitch=pitch, width=0.8 * pitch)
    one = cem.Transducer(centre, {"z": 1.0}, width=0.8 * pitch)
    speed = specimens.MORTAR[0]
    surveys = {
        "the full matrix": cem.Shot(probe, specimen.wavelet),
        f"{BEAMS} beams": cem.Shot(probe, specimen.wavelet, steer=np.linspace(-40, 40, BEAMS), speed=speed),
        "one element": cem.Shot(one, specimen.wavelet),
        "one focused beam": cem.Shot(probe, specimen.wavelet, focus=centre | {"z": centre["x"]}, speed=speed),
        "the last beam alone": cem.Shot(probe, specimen.wavelet, steer=40.0, speed=speed),
    }
    seconds, traces = {}, {}
    with scratch() as folder, cem.Cluster() as cluster:
        basis = cem.build_basis(
            specimen.solid(), folder / "b.zarr", max_frequency=specimen.top_frequency, client=cluster
        )
        for name, shots in surveys.items():
            for _ in range(REPEATS):
                started = time.perf_counter()
                result = cem.assemble(basis).solve(shots, cem.Receivers(probe), end=specimen.end, client=cluster)
                seconds[name] = time.perf_counter() - started
            traces[name] = result.traces.values
            report(f"{name} ({result.integrator}, {basis.dimension:,} unknowns)", f"{seconds[name]:.1f} s")
    matrix, beams, element, focused, _ = seconds.values()
    report(f"{BEAMS} beams over the full matrix", f"{beams / matrix:.2f}", "at most 1.5")
    report("a focused beam over one element's shot", f"{focused / element:.2f}", "about 1")
    error = relative(traces[f"{BEAMS} beams"][-1], traces["the last beam alone"][0])
    report("a beam that was summed from the elements, against its own steps", f"{error:.2%}")


if __name__ == "__main__":
    main()
