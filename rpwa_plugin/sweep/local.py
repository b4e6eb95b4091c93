"""Doing a sweep's tasks on this machine's cores."""

import os
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.sweep.crew import Crew
from rpwa_plugin.sweep.task import Outcome, Task


def do_locally(
    tasks: Sequence[Task], finished: Callable[[Task, Outcome], None], jobs: int | None
) -> None:
    if any(task.emulated for task in tasks):
        from rpwa_plugin.testbed.machine import check_machine

        check_machine()
        jobs = 1
    crew = Crew()
    with ThreadPoolExecutor(jobs or _cores()) as pool:
        try:
            futures = {pool.submit(crew.do, task): task for task in tasks}
            ended: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
            for future in futures:
                future.add_done_callback(ended.put)
            while futures:
                with suppress(queue.Empty):  # on Windows, Ctrl-C does not end a wait
                    future = ended.get(timeout=0.5)
                    finished(futures.pop(future), future.result())
        except OSError as error:
            raise TestbedError(f"This machine cannot go on with the sweep: {error}.") from None
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            crew.stop()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
