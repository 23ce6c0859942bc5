"""All the warnings about one survey."""

import warnings

from cem_pipeline.model.accuracy.estimates import grid_error
from cem_pipeline.model.accuracy.paths import sample_paths
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.online.surveys.judging.resolution import judge_resolution
from cem_pipeline.online.surveys.judging.sides import judge_sides
from cem_pipeline.online.surveys.judging.sources import judge_sources
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.online.surveys.strategy import Strategy
from cem_pipeline.support.errors import AccuracyWarning


def judge(problem: Problem, survey: Survey, strategy: Strategy) -> float:
    """Warn, and return the grid's estimated error."""
    medium = problem.domain.medium
    paths, has_sponge = sample_paths(medium, survey), problem.manifest is not None and strategy.band is None
    error = grid_error(paths, medium.grid, medium.mass)
    found = [
        *judge_sources(problem.domain, survey),
        *judge_resolution(problem, survey, paths, error),
        *judge_sides(problem.domain, paths, frequency_band(survey.shots), has_sponge),
    ]
    for message in dict.fromkeys(filter(None, found)):
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return error


def estimated_grid_error(medium: Medium, survey: Survey) -> float:
    return grid_error(sample_paths(medium, survey), medium.grid, medium.mass)
