"""When the planned processor would have produced a program's outputs. Times are the wall's."""

from collections import deque
from collections.abc import Callable, MutableMapping
from dataclasses import dataclass
from math import inf
from weakref import WeakKeyDictionary

from rpwa_plugin.queueing.processor import Processor
from rpwa_plugin.workload.gate.meter import Interval
from rpwa_plugin.workload.gate.relay import Conversation, Piece

_MANY_SLEEPS = 3
_MOST_UNSETTLED = 100  # turns. One that stays open for longer no longer delays the later ones


@dataclass(eq=False)
class Turn:
    """One input, from its arrival until the program has done with it."""

    piece: Piece
    number: int
    opens: bool
    given_at: float = 0.0
    cpu_s: float = 0.0
    after_s: float = 0.0  # the part of that since its latest output
    loose_cpu_s: float = 0.0  # which becomes its own only if an output or its input shows so
    gaps_s: float = 0.0
    sleepy_s: float = 0.0  # intervals that began or ended with the program asleep
    wakings: int = 0
    others_s: float = 0.0  # that went by over other turns
    waiting_s: float = 0.0  # as of its latest output
    idle_s: float = 0.0
    due_at: float = 0.0
    replied_at: float = 0.0
    bytes_out: int = 0
    is_answered: bool = False
    # On the planned processor:
    started_at: float = 0.0
    computes_s: float = 0.0
    keeps_place_s: float = 0.0  # after that

    def add(self, interval: Interval, *, own: bool) -> None:
        self.gaps_s += interval.gap_s
        self.sleepy_s += interval.wall_s * interval.slept
        self.wakings += interval.woke
        if own:
            self.loose_cpu_s += interval.cpu_s
        else:
            self.others_s += interval.wall_s - interval.gap_s

    def slept_s(self) -> float:
        """The time in which the program did not run, as far as the looks bear out that it slept.

        Of many short sleeps, the looks see only some.
        """
        seen_s = self.sleepy_s * (_MANY_SLEEPS if self.wakings >= _MANY_SLEEPS else 1)
        return max(min(self.gaps_s, seen_s), 0.0)


@dataclass(eq=False)
class Held:
    """An output on its way to the client."""

    output: Piece
    turn: Turn | None
    after_start_s: float  # of its turn
    not_before: float = 0.0
    due_at: float = inf


class Timetable:
    """What a turn costs is known only bit by bit, and each bit may put off all later turns."""

    def __init__(self) -> None:
        self._settled = Processor()
        self._unsettled: deque[Turn] = deque()
        self._computed_at: WeakKeyDictionary[Conversation, float] = WeakKeyDictionary()
        self._held: list[Held] = []  # in the order in which the program gave them
        self.last_start_at = 0.0

    @property
    def next_due_at(self) -> float:
        return min((held.due_at for held in self._held), default=inf)

    def move_to(self, processor: Processor) -> None:
        self._settled = processor
        self._unsettled.clear()

    def begin(self, turn: Turn) -> None:
        self._unsettled.append(turn)

    def hold(self, held: Held) -> None:
        self._held.append(held)

    def stop_holding(self, conversation: Conversation, now: float) -> None:
        """Its outputs wait no longer than their turns keep a place."""
        for held in self._held:
            if held.output.conversation is conversation and (turn := held.turn):
                held.after_start_s, held.not_before = turn.computes_s + turn.keeps_place_s, now

    def update(self, is_open: Callable[[Turn], bool]) -> None:
        """Set all times by the turns as they stand. Only those that are open can still change."""
        turns = self._unsettled
        while turns and (len(turns) > _MOST_UNSETTLED or not is_open(turns[0])):
            self._serve(turns.popleft(), self._settled, self._computed_at)
        processor, computed_at = self._settled.copy(), dict[Conversation, float]()
        for turn in turns:
            self._serve(turn, processor, computed_at)
        last_due: dict[Conversation, float] = {}
        for held in self._held:
            conversation = held.output.conversation
            own_at = held.turn.started_at + held.after_start_s if held.turn else 0.0
            held.due_at = max(own_at, held.not_before, last_due.get(conversation, 0.0))
            last_due[conversation] = held.due_at

    def _serve(
        self, turn: Turn, processor: Processor, computed_at: MutableMapping[Conversation, float]
    ) -> None:
        """One client's inputs are computed one after another, however many cores are free."""
        conversation = turn.piece.conversation
        before_at = computed_at.get(conversation) or self._computed_at.get(conversation, 0.0)
        self.last_start_at = max(turn.piece.read_at, processor.free_at)
        turn.started_at = max(self.last_start_at, before_at)
        computed_at[conversation] = turn.started_at + turn.computes_s
        processor.serve(turn.started_at, turn.computes_s, turn.keeps_place_s)

    def take_due(self, now: float) -> list[Held]:
        due = [held for held in self._held if held.due_at <= now]
        self._held = [held for held in self._held if held.due_at > now]
        return due
