"""What a Dask worker runs."""

import pickle
from collections import defaultdict
from functools import cache
from threading import Lock

from rpwa_plugin import __version__
from rpwa_plugin.errors import TestbedError
from rpwa_plugin.sweep.crew import Crew
from rpwa_plugin.sweep.task import Outcome, Task

_lock = Lock()
_crews: dict[str, Crew] = defaultdict(Crew)  # by sweep


def pack(task: Task) -> bytes:
    """Dask searches arguments for keys and futures, and rebuilds them. Bytes it leaves alone."""
    return pickle.dumps(task)


def do(sweep: str, packed: bytes) -> Outcome:
    """Do a task. An exception means that this worker is unfit, not that the point failed."""
    task: Task = pickle.loads(packed)
    if task.rpwa_version != __version__:
        raise TestbedError(f"It has rpwa {__version__}. Install rpwa {task.rpwa_version} there.")
    with _lock:
        if task.emulated:
            _check_machine()
        if sweep not in _crews:
            for crew in _crews.values():  # a sweep that was killed has left its processes
                crew.rest()
        crew = _crews[sweep]
    return crew.do(task)


def stop(sweep: str) -> None:
    with _lock:
        crew = _crews[sweep]  # it is kept, to refuse a task that is still on its way
    crew.stop()


@cache
def _check_machine() -> None:
    from rpwa_plugin.testbed.machine import check_machine

    check_machine()
