"""Why our tables differ from the paper's: its `standard` studies again, with one thing changed at a time."""

import numpy as np
from common import report, scratch

import cem_pipeline as cem
from cem_pipeline.physics.acoustic.element_modes import counted_spectrum
from cem_pipeline.study.error_tables import format_table

STANDARD = '[solve]\nscheme = "standard"\n'


def study(folder, title, workflow, tables):
    (folder / "study.toml").write_text(f'[study]\nworkflow = "{workflow}.toml"\n{STANDARD}{tables}\n')
    print(f"\n{title}\n\n{format_table(cem.run_study(folder / 'study.toml'))}\n", flush=True)


def example1_without_channels(folder):
    for title, basis, sweep in (
        ("Tables 1 and 2", "", "basis.elements = [10, 20, 40]"),
        ("Tables 3 and 4", "layers = 4", "basis.modes = [1, 2, 3, 4]"),
        ("Tables 5 and 6", "modes = 6", "basis.layers = [1, 2, 3, 4]"),
    ):
        tables = f"[basis]\n{basis}\n[sweep]\nmedium.kappa = [1.0]\n{sweep}"
        study(folder, f"{title}, in a uniform medium", "channels", tables)


def projection_errors(folder):
    """How far the fine pressure is from the span of the modes. No solution in that span can be closer."""
    (folder / "fine.toml").write_text((folder / "channels.toml").read_text() + '[solve]\nscheme = "fine"\n')
    workflow = cem.load_workflow(folder / "fine.toml")
    medium, pressure = workflow.medium, workflow.solve().pressure.values[0, -1]
    squares = np.zeros(4)
    for y, x in np.ndindex(20, 20):
        cells = np.s_[20 * y : 20 * y + 20, 20 * x : 20 * x + 20]
        kappa, rho = medium.kappa[cells], medium.rho[cells]
        spectrum = counted_spectrum(kappa, rho, medium.grid.spacing, medium.mass, "partition", 4)
        for count in range(4):
            squares[count] += np.linalg.lstsq(spectrum.modes[:, : count + 1], pressure[cells].ravel())[1].item()
    errors = np.sqrt(squares) / np.linalg.norm(pressure)
    report("The preset at t = 0.4, J = 1 to 4: least possible pressure errors", " ".join(f"{e:.2%}" for e in errors))


def example2_with_other_waves(folder):
    faster = "[sweep]\nmedium.kappa.scale = [1e-3, 1.2e-3, 1.4e-3]\nbasis.elements = [20, 40]"
    study(folder, "Tables 7 and 8, with every speed scaled", "marmousi", faster)
    pulses = ", ".join(
        f'{{ kind = "{kind}", frequency = 20.0, delay = 0.1 }}' for kind in ("gaussian-derivative", "ricker")
    )
    narrow = f"[sweep]\nshots.wavelet = [{pulses}]\nshots.shape.width = [0.02, 0.005]"
    study(folder, "Tables 9 and 10, with a wavelet that peaks at t = 0.1 too", "marmousi", narrow)


if __name__ == "__main__":
    with scratch() as temporary:
        paper = cem.write_example("paper", temporary)
        for part in (projection_errors, example2_with_other_waves, example1_without_channels):
            part(paper)
