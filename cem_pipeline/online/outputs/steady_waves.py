"""The amplitude and the phase of steady waves, in the field and at the receivers."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from cem_pipeline.model.wavelets import Delayed
from cem_pipeline.online.integrators.integrator import Pending
from cem_pipeline.online.outputs.output import Observation, WholeShots, require_finite
from cem_pipeline.online.steady.steady_solvers import steady_states
from cem_pipeline.results.layout import field_dims
from cem_pipeline.support.arrays import Complexes, Floats, Sparse
from cem_pipeline.support.progress import progress

_PARTS: dict[str, Callable[[Complexes], Floats]] = {"amplitude": np.abs, "phase": np.angle}


class SteadyWaves(WholeShots):
    @property
    def variables(self) -> Mapping[str, tuple[str, ...]]:
        recording = self.recording
        if not recording.frequencies:
            return {}
        fields = field_dims(self.grid, recording.components)
        names = [f"velocity_{axis}" for axis in recording.components] or ["pressure"]
        dims = {name: ("shot", "frequency", *fields[name]) for name in names}
        dims |= dict.fromkeys(recording.reading_names, ("shot", "receiver", "frequency"))
        return {f"{name}_{part}": each for name, each in dims.items() for part in _PARTS}

    @property
    def values_per_shot(self) -> int:
        recording = self.recording
        in_field = max(len(recording.components), 1) * math.prod(self.grid.shape)
        return len(_PARTS) * len(recording.frequencies or ()) * (in_field + recording.trace_count)

    def observe(self, observation: Observation) -> Pending[dict[str, Floats]]:
        def finish() -> dict[str, Floats]:
            frequencies = self.recording.frequencies or ()
            found = []
            with progress("Steady waves", len(frequencies)) as advance:
                for frequency in frequencies:
                    found.append(self._phasors(observation, frequency))
                    advance(1)
            piece: dict[str, Floats] = {}
            for name in list(found[0]):
                axis = self.variables[f"{name}_phase"].index("frequency")
                phasors = np.stack([each.pop(name) for each in found], axis)
                piece |= {f"{name}_{part}": function(phasors) for part, function in _PARTS.items()}
            return piece

        return finish

    def _phasors(self, observation: Observation, frequency: float) -> dict[str, Complexes]:
        """Each has the shot as its first axis."""
        space = observation.space
        sources = observation.near_field.sources
        s = 2j * np.pi * frequency
        delays = np.array([signal.delay if isinstance(signal, Delayed) else 0.0 for signal in sources.signals])
        mix = sources.mix(np.exp(-s * delays), len(observation.shots))
        states, errors = steady_states(space, self.losses, frequency, _times(sources.values, mix))
        require_finite(np.abs(states))
        observation.errors |= errors
        real, imaginary = (space.state_fields(part.copy()) for part in (states.real, states.imag))
        phasors = {name: real[name] + 1j * imaginary[name] for name in real}
        names = self.recording.reading_names
        if names:
            heard = (observation.batch.station.rows() @ states).T
            if observation.near_field.green.size:
                heard = heard + s * _times(observation.near_field.green.T, mix).T
            phasors |= dict(zip(names, np.split(observation.batch.steady(heard, s), len(names), axis=1), strict=True))
        return phasors


def _times(values: Floats, mix: Sparse) -> Complexes:
    """Their product, without a complex copy of the values."""
    return np.asarray(values @ mix.real + 1j * (values @ mix.imag))
