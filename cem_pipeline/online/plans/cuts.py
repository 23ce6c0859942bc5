"""Cutting a survey into blocks, each of which is one task."""

import math
from dataclasses import dataclass
from typing import ClassVar

from cem_pipeline.model.survey import Survey

SHOTS_AT_ONCE = 64  # that are loaded, or written, together where the receivers are stepped


@dataclass(frozen=True)
class Block:
    number: int
    shots: slice
    receivers: slice


@dataclass(frozen=True)
class Cut:
    """Each block steps some shots."""

    shots: int

    is_reciprocal: ClassVar[bool] = False

    @property
    def written_together(self) -> dict[str, int]:
        """The most shots and receivers that a chunk of the result may span."""
        return {"shot": self.shots}

    def count(self, survey: Survey) -> int:
        return math.ceil(len(survey.shots) / self.shots) * len(self._lines(survey))

    def blocks(self, survey: Survey) -> list[Block]:
        blocks: list[Block] = []
        for first in range(0, len(survey.shots), self.shots):
            for line in self._lines(survey):
                blocks.append(Block(len(blocks), slice(first, first + self.shots), line))
        return blocks

    def _lines(self, survey: Survey) -> list[slice]:
        return [slice(None)]


@dataclass(frozen=True)
class ReciprocalCut(Cut):
    """Each block steps some receivers, and reads their waves with some shots."""

    receivers: int
    quantities: int = 1  # that each records

    is_reciprocal = True

    @property
    def written_together(self) -> dict[str, int]:
        return {"shot": min(self.shots, SHOTS_AT_ONCE), "receiver": self.receivers}

    def _lines(self, survey: Survey) -> list[slice]:
        starts = range(0, survey.recording.receiver_count, self.receivers)
        return [slice(first, first + self.receivers) for first in starts]


def even_share(count: int, widest: int, workers: int) -> int:
    """A width of blocks that gives each worker equally many."""
    rounds = math.ceil(count / (workers * widest))
    return math.ceil(count / (workers * rounds))
