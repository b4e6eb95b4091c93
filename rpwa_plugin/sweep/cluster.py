"""Doing a sweep's tasks on a Dask cluster.

Tasks are submitted as workers come free, so that each machine gets one emulation at a time and a
worker that cannot do them gets no more.
"""

import asyncio
import logging
import pickle
import queue
import re
import secrets
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count
from threading import Lock
from typing import TYPE_CHECKING

from rpwa_plugin import __version__
from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.sweep.model import Outcome, Task
from rpwa_plugin.sweep.pool import ProcessPool, drain
from rpwa_plugin.testbed.machine import check_machine

if TYPE_CHECKING:
    from distributed import Client, Future

_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[\w:.%]+\]):[0-9]{1,5}")
_CONNECT_S = 10
_RESUME = "Finished points are saved: the same command resumes."

# A worker's state.
_lock, _check_machine = Lock(), cache(check_machine)
_pools: dict[str, ProcessPool] = defaultdict(ProcessPool)  # by sweep


@contextmanager
def connected(address: str) -> Iterator["Client"]:
    """A client of the scheduler at this address, or an error that says why there is none."""
    try:
        from distributed import Client
    except ImportError:
        raise TestbedError(
            "--scheduler needs Dask. Add it with: python -m pip install distributed"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its failures reach us as errors
    _check_address(address)
    try:
        # Dask's own timeout ends when a port accepts. It then waits for a greeting for ever.
        if (kind := asyncio.run(asyncio.wait_for(_identify(address), _CONNECT_S))) != "Scheduler":
            raise InputError(f"{address} is a Dask {kind.lower()}. Give the scheduler's address.")
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, asyncio.TimeoutError):
        raise TestbedError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler` and give the "
            "address that it prints, usually on port 8786. Its dashboard, on 8787, will not do."
        ) from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"Dask cannot use the scheduler at {address}: {error}") from None
    try:
        yield client
    finally:
        with suppress(OSError, TimeoutError):
            client.close(timeout=_CONNECT_S)


def _check_address(address: str) -> None:
    """Given no address, Dask starts a cluster of its own. Given a bad one, it hangs at exit."""
    from distributed import Security

    if not _ADDRESS.fullmatch(address) or int(address.rpartition(":")[2]) > 65535:
        raise InputError(f"{address!r} is not an address. Write it like tcp://HOST:8786.")
    if address.startswith("tls:") and not Security().get_tls_config_for_role("client")["ca_file"]:
        raise InputError(
            f"{address} needs certificates. Set distributed.comm.tls in Dask's configuration."
        )


async def _identify(address: str) -> str:
    """Which of Dask's servers listens at an address. Raises OSError for any other program."""
    from distributed import Security, rpc

    arguments = Security().get_connection_args("client")
    async with rpc(address, timeout=_CONNECT_S, connection_args=arguments) as server:
        try:
            return str((await server.identity())["type"])
        except (MemoryError, OverflowError, ValueError):  # its greeting was taken for a length
            raise ConnectionError from None


def run_on_cluster(
    tasks: Sequence[Task],
    finished: Callable[[Task, Outcome], None],
    client: "Client",
    say: Callable[[str], None],
) -> None:
    """Do the tasks on the workers. `say` gets a line when one is lost or cannot be used."""
    dispatcher = _Dispatcher(client, tasks, say)
    try:
        while dispatcher.waiting or dispatcher.running:
            dispatcher.submit_waiting()
            for task, outcome in dispatcher.collect():
                finished(task, outcome)
    except Exception as error:
        if isinstance(error, OSError) or client.status != "running":
            raise TestbedError(f"The Dask scheduler is lost. {_RESUME}") from None
        raise
    finally:
        dispatcher.stop()


class _Dispatcher:
    def __init__(self, client: "Client", tasks: Sequence[Task], say: Callable[[str], None]) -> None:
        self._client, self._say = client, say
        self._emulated = any(task.emulated for task in tasks)
        self._sweep, self._numbers = secrets.token_hex(8), count()
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._unusable: dict[str, str] = {}  # by worker, the reason
        self._workers: Mapping[str, int] | None = None  # by address, its threads
        self.waiting = deque(tasks)
        self.running: dict[Future, tuple[Task, str]] = {}

    def submit_waiting(self) -> None:
        workers = self._look_for_workers()
        busy = Counter(self._place(worker) for _, worker in self.running.values())
        for worker, threads in workers.items():
            while self.waiting and busy[self._place(worker)] < (1 if self._emulated else threads):
                busy[self._place(worker)] += 1
                self._submit(self.waiting.popleft(), worker)

    def _look_for_workers(self) -> dict[str, int]:
        workers = self._client.nthreads()
        for lost in sorted(set(self._workers or ()) - set(workers)):
            self._say(f"The worker {lost} is gone. Its points go to the others.")
        if not workers and self._workers != {}:
            self._say("The cluster has no workers. Waiting for one.")
        self._workers = workers
        # Dask hands a lost worker's task to another by itself, but an emulation needs a free host.
        for future, (task, worker) in list(self.running.items()):
            if self._emulated and worker not in workers and not future.done():
                future.cancel()
                del self.running[future]
                self.waiting.appendleft(task)
        usable = {
            worker: threads for worker, threads in workers.items() if worker not in self._unusable
        }
        if workers and not usable and not self.running:
            reason = self._unusable[next(iter(workers))]
            raise TestbedError(f"No worker can do this sweep. {reason}")
        return usable

    def _place(self, worker: str) -> str:
        """What a task takes up: a thread of a worker, or for an emulation its whole host."""
        return worker.rpartition(":")[0] if self._emulated else worker

    def _submit(self, task: Task, worker: str) -> None:
        future = self._client.submit(
            _run_on_worker,
            self._sweep,
            pickle.dumps(task),  # Dask takes other arguments apart, in search of keys and futures
            key=f"rpwa-{self._sweep}-{next(self._numbers)}",
            workers=[worker],
            allow_other_workers=True,  # else a result lost with its worker is awaited for ever
        )
        self.running[future] = task, worker
        future.add_done_callback(self._ended.put)

    def collect(self) -> Iterator[tuple[Task, Outcome]]:
        from distributed import KilledWorker

        for future in drain(self._ended):
            if future not in self.running:
                continue
            task, worker = self.running.pop(future)
            try:
                outcome = future.result()
            except (KilledWorker, CancelledError):  # a point runs apart, so it is not to blame
                self.waiting.appendleft(task)
            except Exception as error:
                self.waiting.appendleft(task)
                if worker not in self._unusable:
                    self._unusable[worker] = f"{worker}: {error or type(error).__name__}"
                    self._say(f"Doing without the worker {self._unusable[worker]}")
            else:
                yield task, outcome
            future.release()

    def stop(self) -> None:
        """End this sweep's processes on the workers, as far as they can be reached."""
        if self._client.status == "running":
            with suppress(Exception):
                self._client.cancel(list(self.running))
                self._client.run(_stop_on_worker, self._sweep, on_error="ignore")


def _run_on_worker(sweep: str, packed: bytes) -> Outcome:
    """Do a task. An exception means that this worker is unusable, not that the point failed."""
    task: Task = pickle.loads(packed)
    if task.rpwa_version != __version__:
        raise TestbedError(f"It has rpwa {__version__}. Install rpwa {task.rpwa_version} there.")
    with _lock:
        if task.emulated:
            _check_machine()
        if sweep not in _pools:
            for pool in _pools.values():  # a sweep that was killed has left its processes
                pool.close_idle()
        pool = _pools[sweep]
    return pool.run(task)


def _stop_on_worker(sweep: str) -> None:
    with _lock:
        pool = _pools[sweep]  # it is kept, to refuse a task that is still on its way
    pool.stop()
