"""Asking a program directly, before any load: whether it answers, and what a request costs it."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import inf
from statistics import fmean
from typing import NamedTuple

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.system import linux
from rpwa_plugin.system.processes import Helper
from rpwa_plugin.workload.apps.kind import START_S, AppKind
from rpwa_plugin.workload.clients import Answer, Sockets, Target
from rpwa_plugin.workload.gate.log import Entry
from rpwa_plugin.workload.schedule import Arrival

_RETRY_S, _SAME_FAILURE_S = 0.1, 2.0
_QUIET_S, _QUIET_SHARE, _MOST_SETTLING_S = 0.2, 0.05, 10.0
_GAP_S = 0.05  # between requests: each meets cold caches, as most do in a dilated run
_LEAST_WAIT_S, _LEAST_WAIT_SHARE = 3e-4, 0.02  # of its CPU time
_AT_ONCE, _BURSTS = 6, 2  # Python's servers let no more connections queue


class Profile(NamedTuple):
    """Of an idle program."""

    cycles: Sequence[float]  # of each request
    waiting_s: Sequence[float]
    after_s: float  # that it waits after a reply, and takes no other request
    workers: float | None  # requests that it can wait for at once; None if it hardly waits
    sleeps: bool  # when it has nothing to do
    largest_bytes: int  # of a request or a reply
    failure: str | None  # if its responses are no answers

    def complaint(self, name: str) -> str:
        return (
            f"{name} gives no answer to rpwa's request: {self.failure}. Check the type's 'request'."
        )


class Subject(NamedTuple):
    """A program behind a gate that holds nothing yet."""

    kind: AppKind
    target: Target  # its own host
    process: Helper
    entries: Callable[[], Sequence[Entry]]  # of the gate's log, since the last call
    cpu_s: Callable[[], float]
    core_hz: float


def warm_up(app: Subject, requests: int, most_s: float) -> Profile:
    """Wait for its first answer, and time up to this many more. Raises TestbedError."""
    with _asking(app) as ask:
        failure = _await_an_answer(app, ask)
        sleeps = _settles(app, _MOST_SETTLING_S)
        singles: list[list[Entry]] = []
        cycles: list[float] = []
        stop_at = (started_at := time.monotonic()) + most_s
        while len(singles) < requests and not (singles and time.monotonic() > stop_at):
            awaited, total = _timed(app, ask, 1, sleeps, START_S)
            singles.append(awaited)
            cycles.append(total)
        waits_s = [sum(turn.waiting_s for turn in turns) for turns in singles]
        workers, after_s = None, 0.0
        # A UDP server may drop some of a burst, so these are not waited for as long.
        enough_s = 2.0 + 3 * _AT_ONCE * (time.monotonic() - started_at) / len(singles)
        bursts = (_timed(app, ask, _AT_ONCE, sleeps, enough_s)[0] for _ in range(_BURSTS))
        if fmean(waits_s) > max(_LEAST_WAIT_S, _LEAST_WAIT_SHARE * fmean(cycles) / app.core_hz):
            longest_s = [max((t.waiting_s for t in turns), default=0.0) for turns in singles]
            workers = max(workers_of(burst, longest_s) for burst in bursts)
        elif app.kind.is_framed:  # a request that waits only behind others waits for their ends
            idle_s = min(max((turn.idle_s for turn in burst), default=0.0) for burst in bursts)
            after_s = idle_s / (_AT_ONCE - 1)
    largest = max(sum(max(t.bytes_in, t.bytes_out) for t in turns) for turns in singles)
    return Profile(cycles, waits_s, after_s, workers, sleeps, largest, failure)


def workers_of(burst: Sequence[Entry], alone_s: Sequence[float]) -> float:
    """How many of these requests, all sent at once, were waited for at once.

    One worker answers in order, and its last request waits for all the others. `alone_s` is what
    requests wait when they have the program to themselves.
    """
    wait_s, by_idle = fmean(alone_s), sorted(burst, key=lambda turn: turn.idle_s)
    connected = {turn.port: turn.number for turn in burst if turn.opens}
    turns = sorted(by_idle[-_AT_ONCE:], key=lambda t: (connected.get(t.port, 0), t.number))
    in_order = all(a.replied_at <= b.replied_at for a, b in itertools.pairwise(turns))
    is_steady = max(alone_s) - min(alone_s) < wait_s / 2
    if turns and in_order and turns[-1].idle_s > (0.7 if is_steady else 0.3) * _AT_ONCE * wait_s:
        return 1
    first_wave = sum(turn.idle_s < by_idle[-len(turns)].idle_s + wait_s / 2 for turn in turns)
    return first_wave if is_steady and 1 < first_wave < _AT_ONCE else inf


_Ask = Callable[[int, float], list[Answer]]


@contextmanager
def _asking(app: Subject) -> Iterator[_Ask]:
    """A function that sends so many requests at once, and gives the answers that come in time."""
    sockets, numbers = Sockets(app.process.log.parent), itertools.count()

    def ask(count: int, timeout_s: float) -> list[Answer]:
        sent = {
            number: app.kind.ask(sockets, app.target, number, Arrival(0.0, 0, 0.0, 0))
            for number in itertools.islice(numbers, count)
        }
        answers, give_up_at = [], time.monotonic() + timeout_s
        try:
            while sent and time.monotonic() < give_up_at:
                app.process.check()
                for fd in linux.ready(sockets.poller, _RETRY_S):
                    for answer in (a for a in sockets.handle(fd) if a.number in sent):
                        sockets.close(sent.pop(answer.number))
                        answers.append(answer)
        finally:
            for request in sent.values():
                sockets.close(request)
        return answers

    with linux.network_of(app.target.host_pid):
        try:
            yield ask
        finally:
            sockets.close_all()


def _await_an_answer(app: Subject, ask: _Ask) -> str | None:
    """None, or why the responses of a program that has started are no answers."""
    give_up_at, failing_since, why = time.monotonic() + START_S, inf, "no reply came"
    timeout_s = 1.0 if app.kind.transport == "udp" else START_S  # a datagram may be dropped
    while (now := time.monotonic()) < give_up_at:
        for answer in ask(1, min(timeout_s, give_up_at - now)):
            if answer.outcome == "ok":
                return None
            why = answer.why or why
            failing_since = inf if answer.may_pass else min(failing_since, time.monotonic())
            time.sleep(_RETRY_S)
            if time.monotonic() > failing_since + _SAME_FAILURE_S and _settles(app, 0.0):
                if app.kind.may_answer_badly:
                    return why
                give_up_at = 0.0
        timeout_s *= 2
    app.process.check()
    raise TestbedError(
        f"The {app.process.name} listens, but has answered no request: {why}. "
        f"Check its type's 'request'. Its log is {app.process.log}."
    )


def _settles(app: Subject, most_s: float) -> bool:
    """Wait until it computes no more. One worker may answer while others are still loading."""
    give_up_at = time.monotonic() + most_s
    while True:
        before_s = app.cpu_s()
        time.sleep(_QUIET_S)
        if app.cpu_s() - before_s < _QUIET_SHARE * _QUIET_S:
            return True
        if time.monotonic() > give_up_at:
            return False


def _timed(
    app: Subject, ask: _Ask, count: int, sleeps: bool, timeout_s: float
) -> tuple[list[Entry], float]:
    """The turns as they stood when these requests were answered, and their cycles in the end."""
    asked_at = time.monotonic()
    answered_at = max((answer.at for answer in ask(count, timeout_s)), default=inf)
    before_s = app.cpu_s()
    time.sleep(_GAP_S)
    if sleeps and app.cpu_s() - before_s > _GAP_S / 4:
        _settles(app, _MOST_SETTLING_S)
    entries = [entry for entry in app.entries() if entry.arrived_at >= asked_at]
    awaited = {e.number: e for e in entries if e.replied_at <= answered_at}
    awaited = {n: e if e.due_at else e._replace(waiting_s=0.0) for n, e in awaited.items()}
    return list(awaited.values()), sum({e.number: e.cycles for e in entries}.values())
