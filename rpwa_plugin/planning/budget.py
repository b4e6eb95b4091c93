"""When a method must stop, and how it tells of its progress."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from threading import Event
from time import monotonic


@dataclass(frozen=True)
class Progress:
    """The best plan so far and the best bound so far. What is not known yet is None."""

    cost: float | None = None
    admitted_fraction: float | None = None
    lower_bound: float | None = None


class Budget:
    """The time and the work that a method may still use.

    Work is counted in steps that are the same on every machine, so a method that is limited
    by work alone gives the same plan every time.
    """

    def __init__(
        self,
        time_limit_s: float | None = None,
        work_limit: float | None = None,
        stop: Event | None = None,
        on_progress: Callable[[Progress], None] | None = None,
    ) -> None:
        self._ends_at = inf if time_limit_s is None else monotonic() + time_limit_s
        self._work_left = inf if work_limit is None else work_limit
        self._stop = stop or Event()
        self._on_progress = on_progress
        self._whole: Budget | None = None
        self.work_done = 0.0

    @property
    def seconds_left(self) -> float:
        return max(0.0, self._ends_at - monotonic())

    @property
    def work_left(self) -> float:
        return max(0.0, self._work_left)

    @property
    def spent(self) -> bool:
        """True once a limit is reached or the user has asked to stop."""
        return self._work_left <= 0 or self._stop.is_set() or monotonic() >= self._ends_at

    def spend(self, steps: float = 1) -> None:
        self._work_left -= steps
        self.work_done += steps
        if self._whole:
            self._whole.spend(steps)

    def twin(self) -> "Budget":
        """A budget with all that is left, whose work is not charged to this one."""
        return Budget(self.seconds_left, self.work_left, self._stop)

    def portion(self, fraction: float, steps: float = inf) -> "Budget":
        """A budget for one phase: this fraction of what is left, and no more than `steps`."""
        work = min(self.work_left * fraction, steps)
        part = Budget(self.seconds_left * fraction, work, self._stop, self._on_progress)
        part._whole = self
        return part

    def split(self, ways: int) -> list["Budget"]:
        """Budgets for threads: each has all the time, and a share of the work for itself."""
        shares = [Budget(self.seconds_left, self.work_left / ways, self._stop) for _ in range(ways)]
        if self.work_left < inf:
            self.spend(self.work_left)
        return shares

    def report(self, progress: Progress) -> None:
        if self._on_progress:
            self._on_progress(progress)
