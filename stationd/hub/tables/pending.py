"""Stretches of time whose events are out of date. They are noted with what caused them, so a crash forgets none."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from stationd.hub.tables.base import Table

Task = Literal["associate", "measure", "recalibrate"]
Span = tuple[int, int]


@dataclass(frozen=True, slots=True)
class Job:
    job_id: int
    task: Task
    start_ns: int
    end_ns: int


def merge_spans(spans: Iterable[Span], within_ns: int = 0) -> list[Span]:
    merged: list[Span] = []
    for start_ns, end_ns in sorted(spans):
        if merged and start_ns <= merged[-1][1] + within_ns:
            merged[-1] = (merged[-1][0], max(merged[-1][1], end_ns))
        else:
            merged.append((start_ns, end_ns))
    return merged


class Pending(Table):
    def add(self, task: Task, spans: Iterable[Span]) -> None:
        self._connection.executemany("INSERT INTO pending VALUES (NULL, ?, ?, ?)", [(task, *span) for span in spans])

    def jobs(self, task: Task) -> list[Job]:
        return [Job(*row) for row in self._execute("SELECT * FROM pending WHERE task = ?", (task,))]

    def finish(self, jobs: Iterable[Job]) -> None:
        self._connection.executemany("DELETE FROM pending WHERE id = ?", [(job.job_id,) for job in jobs])

    def count(self) -> int:
        return int(self._execute("SELECT count(*) FROM pending").fetchone()[0])
