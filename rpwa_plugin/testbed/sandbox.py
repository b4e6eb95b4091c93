"""Running a whole job in PID and mount namespaces of its own, so that nothing can outlive it."""

import gc
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import NoReturn

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.system import linux
from rpwa_plugin.system.linux import SCRATCH
from rpwa_plugin.testbed import cgroups, images

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_SAME_SIGNAL_S = 0.5


def run_sandboxed(job: Callable[[], int]) -> int:
    """Run the job in a child process, and return its exit status."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    gc.freeze()  # or the job's collections copy every page, and ours delay the exit
    pid = linux.fork_first_process()
    if pid == 0:
        _be_the_job(job)

    def pass_on(number: int, _: FrameType | None) -> None:
        with suppress(ProcessLookupError):
            os.kill(pid, number)

    _handle_stop_signals(pass_on)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    cgroups.clear_dead_runs()
    images.clear_dead_runs()
    if status < 0:
        raise TestbedError(f"The run was killed ({signal.strsignal(-status)}).")
    return status


def _handle_stop_signals(handler: Callable[[int, FrameType | None], None]) -> None:
    for number in _STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, handler)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)


def _be_the_job(job: Callable[[], int]) -> NoReturn:
    last_signal_at = -_SAME_SIGNAL_S

    def interrupt(_number: int, _frame: FrameType | None) -> None:
        nonlocal last_signal_at  # a terminal's Ctrl-C comes twice: directly, and passed on
        if time.monotonic() - last_signal_at > _SAME_SIGNAL_S:
            last_signal_at = time.monotonic()
            raise KeyboardInterrupt

    status = TestbedError.exit_status
    try:
        linux.own_mounts()
        SCRATCH.mkdir(exist_ok=True)
        linux.mount("tmpfs", str(SCRATCH), "tmpfs", options="mode=700")
        _handle_stop_signals(interrupt)
        status = job()
    except KeyboardInterrupt:
        status = 128 + signal.SIGINT
    except SystemExit as request:
        status = request.code if isinstance(request.code, int) else status
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(BaseException):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)
