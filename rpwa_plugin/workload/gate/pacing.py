"""When a program gets its next input, and when a client gets the output.

The program runs at the machine's full speed, on one input at a time. Its output is then held until
the planned processor would have produced it:

    max(arrival, processor free, worker free) + cycles ÷ speed + waiting × dilation

Only while the program waits for one request, and has a worker to spare, does it get another.
"""

import heapq
import itertools
import os
import random
import socket
import time
from collections import deque
from dataclasses import dataclass
from math import inf, isfinite
from typing import NoReturn
from weakref import WeakKeyDictionary, WeakSet

from rpwa_plugin.system.channel import Channel
from rpwa_plugin.workload.gate.log import ENTRY, Entry, Pace
from rpwa_plugin.workload.gate.meter import Interval, Meter
from rpwa_plugin.workload.gate.relay import Conversation, Piece, Relay

_LOOK_S, _LOOKS_A_TURN = 4e-4, 20  # it is looked at this often, and less often as a turn goes on
_MANY_SLEEPS = 3
_IDLE_LOOK_S = 0.5
_LONGEST_AFTER_S = 1.0  # of work after a reply. What goes on for longer belongs to no request
_LONGEST_REQUEST_S, _LONGEST_SILENCE_S = 600.0, 10.0  # the second if no reply need come at all
_LEAST_PATIENCE_S = {"tcp": 1.0, "udp": 0.1}  # for a reply, before others go ahead


@dataclass(eq=False)
class _Turn:
    """One input, from its arrival until the program has done with it."""

    piece: Piece
    number: int
    opens: bool
    given_at: float = 0.0
    computed_at: float = 0.0  # when the planned processor has done its work so far
    cpu_s: float = 0.0
    after_s: float = 0.0  # the part of that since its latest output
    loose_cpu_s: float = 0.0  # which becomes its own only if an output or its input shows so
    gaps_s: float = 0.0
    sleepy_s: float = 0.0  # intervals that began or ended with the program asleep
    wakings: int = 0
    others_s: float = 0.0  # in which the program worked for other turns
    waiting_s: float = 0.0  # as of its latest output
    idle_s: float = 0.0
    due_at: float = 0.0
    replied_at: float = 0.0
    bytes_out: int = 0
    is_answered: bool = False
    is_doubted: bool = False  # its output may be a timer's, such as a ping, and no late reply

    def add(self, interval: Interval, *, own: bool) -> None:
        self.gaps_s += interval.gap_s
        self.sleepy_s += interval.wall_s * interval.slept
        self.wakings += interval.woke
        if own:
            self.loose_cpu_s += interval.cpu_s
        else:
            self.others_s += interval.cpu_s

    def slept_s(self) -> float:
        """The time in which the program did not run, as far as the looks bear out that it slept.

        Of many short sleeps, the looks see only some.
        """
        seen_s = self.sleepy_s * (_MANY_SLEEPS if self.wakings >= _MANY_SLEEPS else 1)
        return max(min(self.gaps_s, seen_s), 0.0)


class Gate:
    def __init__(
        self, relay: Relay, meter: Meter, channel: Channel, log_fd: int, transport: str
    ) -> None:
        self._relay, self._meter, self._channel, self._log_fd = relay, meter, channel, log_fd
        self._transport, self._pace = transport, Pace(0.0)
        self._numbers = itertools.count()
        self._queue: deque[_Turn] = deque()
        self._open: dict[Conversation, _Turn] = {}  # that the program may still be busy with
        self._workers: list[_Turn] = []  # each one's latest turn
        self._working_on: _Turn | None = None  # since its input or its output, with no sleep
        self._was_given = False  # whether that began with its input
        self._free_at = self._started_at = self._longest_wait_s = 0.0
        self._held: list[tuple[float, int, Piece, _Turn | None]] = []
        self._doubted: WeakSet[Conversation] = WeakSet()
        self._last_due: WeakKeyDictionary[Conversation, float] = WeakKeyDictionary()

    def run(self) -> NoReturn:
        relay = self._relay
        while True:
            ready = relay.wait(self._next_look() - time.monotonic())
            now, interval = time.monotonic(), self._meter.read() if self._open else None
            if self._channel.fileno() in ready:
                for message in self._channel.waiting():
                    self._pace, self._workers = Pace(*message), self._workers[-1:]
                    self._longest_wait_s = self._pace.longest_wait_s or 0.0
            self._release()
            relay.poll(ready)
            for piece in relay.inputs:
                opens = piece.conversation.opens and piece.conversation not in self._last_due
                self._last_due.setdefault(piece.conversation, 0.0)
                if piece.conversation in self._doubted:
                    self._stop_holding(piece.conversation, now)
                self._queue.append(_Turn(piece, next(self._numbers), opens))
            self._account(interval, relay.outputs, now)
            relay.inputs.clear()
            relay.outputs.clear()
            self._release()
            self._give_next()

    def _next_look(self) -> float:
        now = time.monotonic()
        times = [now + _IDLE_LOOK_S, self._held[0][0] if self._held else inf]
        if self._open:
            youngest = max(turn.given_at for turn in self._open.values())
            look_s = max(_LOOK_S, (now - youngest) / _LOOKS_A_TURN)
            times.append(now + look_s * random.uniform(0.5, 1.5))  # out of step with any rhythm
        if self._queue and self._started_at > now:
            times.append(self._started_at)
        return min(times)

    def _account(self, interval: Interval | None, outputs: list[Piece], now: float) -> None:
        """Share out the time since the last look, and set when these outputs are due."""
        owners = [self._owner(piece) for piece in outputs]
        if not (self._working_on and self._was_given) and any(owners):
            self._working_on, self._was_given = next(filter(None, owners)), False
        if interval:
            waiting = (turn for turn in self._open.values() if not turn.is_answered)
            worked_on = self._working_on or next(waiting, None)
            for turn in self._open.values():
                turn.add(interval, own=turn is worked_on)
        for piece, owner in zip(outputs, owners, strict=True):
            self._hold(piece, owner, now)
        if (latest := self._working_on) and (self._meter.asleep or self._is_done_with(latest, now)):
            if self._meter.asleep:
                self._charge(latest)
            self._working_on = None
            self._log(latest)
        for conversation, turn in list(self._open.items()):
            if turn is not self._working_on and (
                conversation.is_over or now > turn.given_at + self._lifetime_s(turn)
            ):
                del self._open[conversation]

    def _owner(self, output: Piece) -> _Turn | None:
        """The turn that an output comes of. A broker's may be that of another connection."""
        own = self._open.get(output.conversation)
        if own and own.piece.is_whole:
            return None if own.is_answered else own
        just_given = self._working_on if self._was_given else None
        return just_given if just_given and not just_given.piece.is_whole else own

    def _hold(self, output: Piece, turn: _Turn | None, now: float) -> None:
        due_at = now
        if turn:
            self._charge(turn)
            turn.idle_s = turn.slept_s()
            turn.waiting_s, turn.after_s = turn.idle_s + turn.others_s, 0.0
            turn.bytes_out += len(output.data or b"")
            # Of a stream with no framing, what comes at once may be only an acknowledgement.
            waited = turn.waiting_s > self._longest_wait_s / 10 or not self._longest_wait_s
            turn.is_answered |= output.is_whole or (waited and not turn.piece.is_whole)
            due_at = turn.computed_at + turn.waiting_s * self._pace.dilation
            if not turn.piece.is_whole and turn.waiting_s > 2 * self._longest_wait_s + _LOOK_S:
                turn.is_doubted = True
                self._doubted.add(output.conversation)
        due_at = max(due_at, self._last_due.get(output.conversation, 0.0))
        self._last_due[output.conversation] = due_at
        heapq.heappush(self._held, (due_at, next(self._numbers), output, turn))

    def _stop_holding(self, conversation: Conversation, now: float) -> None:
        """The client goes on, so it was not waiting for the doubted output."""
        self._doubted.remove(conversation)
        due_at = now
        self._held.sort()
        for place, (_, number, output, turn) in enumerate(self._held):
            if output.conversation is conversation:
                due_at = max(due_at, self._end_of(turn) if turn else 0.0)
                self._held[place] = due_at, number, output, turn
        heapq.heapify(self._held)
        self._last_due[conversation] = due_at

    def _charge(self, turn: _Turn) -> None:
        """All of a turn's work counts as done before its waiting."""
        planned_s = turn.loose_cpu_s * self._pace.core_hz * self._pace.wall_s_a_cycle
        turn.cpu_s, turn.after_s = turn.cpu_s + turn.loose_cpu_s, turn.after_s + turn.loose_cpu_s
        turn.computed_at, turn.loose_cpu_s = turn.computed_at + planned_s, 0.0
        self._free_at = max(self._free_at + planned_s, turn.computed_at)

    def _end_of(self, turn: _Turn) -> float:
        return turn.computed_at + turn.waiting_s * self._pace.dilation * (not turn.is_doubted)

    def _is_done_with(self, turn: _Turn, now: float) -> bool:
        """Though the program keeps running."""
        if turn.piece.data and not turn.is_answered:
            return now > turn.given_at + self._lifetime_s(turn)
        return turn.loose_cpu_s >= _LONGEST_AFTER_S * self._pace.sleeps

    def _lifetime_s(self, turn: _Turn) -> float:
        """For how long an output may still come of it."""
        if turn.piece.is_whole:
            return 0.0 if turn.is_answered else _LONGEST_REQUEST_S
        if (turn.piece.data and not turn.bytes_out) or self._pace.longest_wait_s is None:
            return _LONGEST_SILENCE_S
        return turn.cpu_s + 2 * self._longest_wait_s

    def _keeps_a_worker(self, turn: _Turn, now: float) -> bool:
        """Whether the program is taken to be waiting for it, and not to have dropped it."""
        if turn.is_answered or not turn.piece.data:
            return False
        least_s = _LEAST_PATIENCE_S[self._transport] * turn.piece.is_whole
        cpu_s = turn.cpu_s + turn.loose_cpu_s
        return now < turn.given_at + cpu_s + least_s + 1.5 * self._longest_wait_s

    def _give_next(self) -> None:
        """An input goes in once the one before it has reached the planned processor."""
        while self._queue and self._queue[0].piece.conversation.is_over:
            self._queue.popleft()
        now = time.monotonic()
        if not self._queue or self._working_on or now < self._started_at:
            return
        turn, workers = self._queue[0], self._pace.workers
        conversation = turn.piece.conversation
        busy = [other for other in self._open.values() if self._keeps_a_worker(other, now)]
        before = self._open.get(conversation)
        if len(busy) >= workers or before in busy:
            return
        self._queue.popleft()
        if before and not before.is_answered and not turn.piece.data:
            conversation.give(turn.piece.data)  # the client has finished, and awaits its reply
            return
        self._started_at = max(turn.piece.read_at, self._free_at)
        if len(self._workers) >= workers:
            worker = min(self._workers, key=lambda other: (other in busy, self._end_of(other)))
            self._started_at = max(self._started_at, self._end_of(worker))
            self._workers.remove(worker)
        self._workers += [turn] * isfinite(workers)
        self._free_at = turn.computed_at = self._started_at
        self._open.pop(conversation, None)
        self._meter.restart()
        self._open[conversation] = self._working_on = turn
        turn.given_at, self._was_given = now, True
        conversation.give(turn.piece.data)

    def _release(self) -> None:
        while self._held and self._held[0][0] <= (now := time.monotonic()):
            due_at, _, output, turn = heapq.heappop(self._held)
            output.conversation.reply(output.data or b"")
            if turn:
                turn.due_at, turn.replied_at = due_at, now
                self._log(turn)

    def _log(self, turn: _Turn) -> None:
        address, port = turn.piece.conversation.client
        who = socket.inet_aton(address), port, turn.opens, turn.number
        times = turn.piece.read_at, turn.due_at, turn.replied_at
        cycles = turn.cpu_s * self._pace.core_hz, turn.after_s * self._pace.core_hz
        sizes = len(turn.piece.data or b""), turn.bytes_out
        entry = Entry(*who, *times, *cycles, turn.waiting_s, turn.idle_s, *sizes)
        os.write(self._log_fd, ENTRY.pack(*entry))
