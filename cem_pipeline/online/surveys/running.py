"""What solves and gradients share: filling a result file under a lock, and resuming it after an interruption."""

import time
import warnings
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import xarray as xr

from cem_pipeline.model.survey import Survey
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.online.surveys.planning import Candidate
from cem_pipeline.online.surveys.preparing import check_workers
from cem_pipeline.online.surveys.strategy import Options, Strategy
from cem_pipeline.results.opening import open_result
from cem_pipeline.results.writer import ResultWriter
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.errors import AccuracyWarning
from cem_pipeline.support.limits import format_seconds
from cem_pipeline.support.progress import log

_OUTDATED = (
    "the result at {} is left as it is, but an earlier release computed it with {}. "
    "--overwrite gives the corrected answer"
)


@dataclass(frozen=True)
class Run(ABC):
    scheme: Scheme
    survey: Survey
    options: Options
    pool: Pool
    attributes: dict[str, object]

    def into_file(self, writer: ResultWriter, overwrite: bool) -> xr.Dataset:
        location, started = writer.location, time.monotonic()
        if writer.is_finished(overwrite):
            if fault := writer.outdated_by():
                warnings.warn(_OUTDATED.format(location, fault), AccuracyWarning, stacklevel=2)
            else:
                log.info("The result at %s is up to date; nothing to compute", location)
            return open_result(location.url)
        if writer.has_outdated_draft():
            log.info("Starting %s afresh: an earlier release began it, and would give another answer", writer.draft)
        writer.require_room(self._bytes)
        resumed = writer.interrupted_strategy()
        chosen = self._choose(resumed)
        frame = self._judged_frame(chosen.strategy)
        with location.writing(), writer.draft.locked(f"another process is writing {location}; wait for it to finish"):
            if writer.is_finished(overwrite):  # by another process, just now
                return open_result(location.url)
            check_workers(chosen, self.pool, writer.draft)
            if resumed is None or writer.interrupted_strategy() != resumed:
                writer.begin(frame, self._dims, asdict(chosen.strategy), chosen.strategy.written_together)
            writer.resume()
            writer.publish(self._fill(chosen, writer), overwrite)
        log.info("Wrote %s in %s", location, format_seconds(time.monotonic() - started))
        return open_result(location.url)

    @abstractmethod
    def _choose(self, resumed: dict[str, Any] | None) -> Candidate:
        """A strategy that is ready to start: that of the unfinished result, if there is one."""

    @abstractmethod
    def _judged_frame(self, strategy: Strategy) -> xr.Dataset:
        """The result without what is still to be computed."""

    @abstractmethod
    def _fill(self, chosen: Candidate, writer: ResultWriter) -> int:
        """Write what the draft lacks, and return the number of its blocks."""

    @property
    @abstractmethod
    def _dims(self) -> dict[str, tuple[str, ...]]:
        """Of each computed variable."""

    @property
    @abstractmethod
    def _bytes(self) -> int:
        """Of the computed variables."""
