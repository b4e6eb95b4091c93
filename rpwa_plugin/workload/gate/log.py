"""What a gate and rpwa tell each other."""

import socket
import struct
from math import inf
from typing import NamedTuple

ENTRY = struct.Struct("4sH?Q7d2Q")


class Pace(NamedTuple):
    """How a gate treats its program. With the defaults it only measures, and holds nothing."""

    core_hz: float  # of this machine
    wall_s_a_cycle: float = 0.0  # on one core of the planned processor
    dilation: float = 0.0
    cores: int = 1
    places: float = inf  # requests that the program can have at once
    longest_wait_s: float | None = None  # of a request in the warm-up; None until that has ended
    sleeps: bool = True  # when it has nothing to do
    at_once: int = 1  # inputs that go in together. With more, the next message gets a census back


class Entry(NamedTuple):
    """A turn so far: one input to the program, and what came of it. Times are the wall's.

    A turn is logged whenever it has got further. Its last entry is the whole of it.
    """

    packed_address: bytes  # the client's
    port: int
    opens: bool  # whether it is a TCP connection's first
    number: int
    arrived_at: float
    due_at: float  # of its latest output; 0 before the first
    replied_at: float  # when that really left
    cycles: float
    after_cycles: float  # the part that came after that output
    waiting_s: float  # before it
    idle_s: float  # the part of that in which the program did nothing for others either
    bytes_in: int
    bytes_out: int

    @property
    def address(self) -> str:
        return socket.inet_ntoa(self.packed_address)
