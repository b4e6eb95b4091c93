"""The load source's process: sends every access point's requests on time, on one clock."""

import gc
import select
import time
from collections.abc import Iterator
from typing import Any

from rpwa_plugin.system import linux
from rpwa_plugin.system.channel import Channel
from rpwa_plugin.workload.clients import (
    Answer,
    DatagramRequest,
    Sockets,
    Target,
    listen_for_refusals,
)
from rpwa_plugin.workload.http import HttpRequest
from rpwa_plugin.workload.schedule import Arrival, Stream, arrivals

_REPORT_EVERY_S = 0.25
_SENDS_IN_A_ROW = 50  # when behind, still read replies now and then
_DRAIN_WHEN_STOPPED_S = 3.0


class _Source:
    def __init__(self, channel: Channel, order: dict[str, Any]) -> None:
        self._channel, self._order = channel, order
        self._sockets = Sockets()
        self._targets = [Target(*target) for target in order["targets"]]
        for host_pid in {target.host_pid for target in self._targets}:
            listen_for_refusals(self._sockets, host_pid)
        self._sockets.poller.register(channel, select.EPOLLIN)
        self._waiting: dict[int, tuple[Arrival, DatagramRequest | HttpRequest]] = {}
        self._finished: list[list] = []
        self._sent, self._late_s = 0, 0.0
        self._stopped_at: float | None = None
        self._start = self._last_news = self._last_report = time.monotonic()

    def run(self, schedule: Iterator[Arrival]) -> None:
        for count, arrival in enumerate(schedule):
            due = self._start + arrival.at_s * self._order["dilation"]
            if count % _SENDS_IN_A_ROW == 0:
                self._listen(0.0)
            while self._stopped_at is None and time.monotonic() < due:
                self._listen(due)
            if self._stopped_at is not None:
                break
            self._send(arrival, due)
        while self._waiting and time.monotonic() < self._drain_until():
            self._listen(self._drain_until())
        if self._stopped_at is None:  # else they are not lost, only unfinished
            self._give_up(sent_before=time.monotonic())
        self._report(done=True)

    def _drain_until(self) -> float:
        if self._stopped_at is not None:
            return self._stopped_at + _DRAIN_WHEN_STOPPED_S
        return self._last_news + self._order["silence_wall_s"]

    def _send(self, arrival: Arrival, due: float) -> None:
        target = self._targets[arrival.stream]
        common = (self._sockets, target, self._sent, arrival.source_port)
        request = (
            DatagramRequest(*common, arrival.cycles)
            if target.http_path is None
            else HttpRequest(*common)
        )
        self._waiting[self._sent] = (arrival, request)
        self._sent += 1
        self._late_s += request.sent_at - due
        self._last_news = request.sent_at

    def _listen(self, until: float) -> None:
        timeout_s = min(until - time.monotonic(), _REPORT_EVERY_S)
        for fd in linux.ready(self._sockets.poller, timeout_s):
            if fd == self._channel.fileno():  # the only message is "stop"
                self._sockets.poller.unregister(fd)
                self._stopped_at = time.monotonic()
            elif (answer := self._sockets.handle(fd)) and answer.number in self._waiting:
                self._last_news = time.monotonic()
                self._finish(answer)
        if time.monotonic() > self._last_report + _REPORT_EVERY_S:
            self._give_up(sent_before=time.monotonic() - self._order["timeout_wall_s"])
            self._report(done=False)

    def _finish(self, answer: Answer) -> None:
        arrival, request = self._waiting.pop(answer.number)
        self._sockets.close(request.socket)
        latency_s = answer.at - request.sent_at if answer.outcome == "ok" else None
        sent_s = request.sent_at - self._start
        self._finished.append(
            [arrival.stream, answer.app, sent_s, latency_s, arrival.cycles, answer.outcome]
        )

    def _give_up(self, sent_before: float) -> None:
        while self._waiting:
            number, (_, request) = next(iter(self._waiting.items()))
            if request.sent_at >= sent_before:
                return
            self._finish(Answer(number, "lost", sent_before))

    def _report(self, *, done: bool) -> None:
        counts = {"sent": self._sent, "late_wall_s": self._late_s}
        self._channel.send({"finished": self._finished, "done": done, **counts})
        self._finished, self._last_report = [], time.monotonic()


def main() -> None:
    channel = Channel.to_parent()
    order = channel.receive()
    streams = [Stream(*stream) for stream in order["streams"]]
    schedule = arrivals(streams, order["seed"], order["requests"], order["duration_s"])
    linux.allow_open_files(1 << 17)
    linux.prefer()
    gc.freeze()
    _Source(channel, order).run(schedule)
