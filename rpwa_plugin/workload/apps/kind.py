"""What rpwa needs to know of an app: how to start it, when it is ready, and how to ask it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, NoReturn

from rpwa_plugin.system.channel import Channel
from rpwa_plugin.system.processes import Helper
from rpwa_plugin.workload.clients import Request, Sockets, Target
from rpwa_plugin.workload.schedule import Arrival

NOBODY = (65534, 65534)


class Launch(NamedTuple):
    """What an app is given inside its container."""

    name: str
    dilation: float
    channel: Channel  # to rpwa
    visits_fd: int  # where it may log each request


@dataclass(frozen=True)
class AppKind(ABC):
    """An instance goes to each container, and to the load source."""

    # Whether it does real work for a request. If not, it acts out the size that the request names.
    does_real_work: ClassVar[bool]
    is_measurable: ClassVar[bool] = True  # whether it has `ask`
    least_patience_s: ClassVar[float]  # before its silence means anything, in wall time
    caveat: ClassVar[str | None] = None  # a note on a run's results, after the type's name

    port: int
    transport: str  # udp or tcp

    @property
    def may_fragment(self) -> bool:
        """Whether a request can come as IP fragments, of which only the first has ports."""
        return self.does_real_work and self.transport == "udp"

    @abstractmethod
    def start(self, launch: Launch) -> NoReturn:
        """In the container, as root: give up root, send `{}` on the channel, and be the app."""

    def wait_until_ready(self, process: Helper, host_pid: int) -> None:
        """In rpwa: return once it can serve, or raise TestbedError."""
        process.receive()

    def ask(self, sockets: Sockets, target: Target, number: int, arrival: Arrival) -> Request:
        """In the load source: send one request. Its answer comes through `sockets`."""
        raise NotImplementedError
