"""The whole public interface, which the package gives out as its own names."""

from cem_pipeline.analysis.plot import plot
from cem_pipeline.inputs.gathers import GatherFiles
from cem_pipeline.model.attenuation import Attenuation
from cem_pipeline.model.bone import trabecular_bone
from cem_pipeline.model.concrete import concrete
from cem_pipeline.model.grains import grains
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.labels import map_labels
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.presets import channels, cracks
from cem_pipeline.model.receivers import Receivers
from cem_pipeline.model.shapes import Box, Field, Gaussian, Point
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.transducers import Transducer
from cem_pipeline.model.wavelets import Constant, GaussianDerivative, Ricker, Samples, ToneBurst
from cem_pipeline.offline.build_basis import build_basis
from cem_pipeline.online.system import System, assemble
from cem_pipeline.results.comparison import compare
from cem_pipeline.results.opening import open_result
from cem_pipeline.results.segy_export import export_segy
from cem_pipeline.runtime.cluster import Cluster
from cem_pipeline.store.basis import Basis, open_basis
from cem_pipeline.study.run import run_study
from cem_pipeline.support.errors import AccuracyWarning, CemError, ClusterError, InputError, StoreError
from cem_pipeline.version import __version__
from cem_pipeline.workflow.examples import list_examples, write_example
from cem_pipeline.workflow.vtk_export import export_vtk
from cem_pipeline.workflow.workflow import Workflow, load_workflow

__all__ = [
    "AccuracyWarning",
    "Attenuation",
    "Basis",
    "Box",
    "CemError",
    "Cluster",
    "ClusterError",
    "Constant",
    "Field",
    "GatherFiles",
    "Gaussian",
    "GaussianDerivative",
    "Grid",
    "InputError",
    "Medium",
    "Point",
    "Receivers",
    "Ricker",
    "Samples",
    "Shot",
    "Solid",
    "StoreError",
    "System",
    "ToneBurst",
    "Transducer",
    "Workflow",
    "__version__",
    "assemble",
    "build_basis",
    "channels",
    "compare",
    "concrete",
    "cracks",
    "export_segy",
    "export_vtk",
    "grains",
    "list_examples",
    "load_workflow",
    "map_labels",
    "open_basis",
    "open_result",
    "plot",
    "run_study",
    "trabecular_bone",
    "write_example",
]
