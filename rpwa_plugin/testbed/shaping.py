"""Giving links their delay, jitter, loss and bandwidth: by netem, or by a delay line."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from rpwa_plugin.scenario.model import Link
from rpwa_plugin.system.processes import Daemon, Helper, run

QUEUE_FRAMES = 10_000  # under way in one direction of a link; more are dropped


class Shape(NamedTuple):
    """One direction of a link, in wall time."""

    delay_s: float = 0.0
    jitter_s: float = 0.0
    loss_percent: float = 0.0
    bits_per_s: float | None = None

    @classmethod
    def of(cls, link: Link, dilation: float) -> "Shape":
        rate = None if link.bandwidth_mbps is None else link.bandwidth_mbps * 1e6 / dilation
        wall_s = dilation / 1e3
        return cls(link.delay_ms * wall_s, link.jitter_ms * wall_s, link.loss_percent, rate)


class Shaper(Protocol):
    @property
    def processes(self) -> Sequence[Daemon]: ...

    def make_pair(self, a: str, b: str) -> None:
        """Create two interfaces, the ends of one link."""

    def shape(self, shapes: Mapping[str, Shape]) -> None:
        """Set what happens to frames that leave by each of these interfaces."""


class Netem:
    processes: Sequence[Daemon] = ()

    def make_pair(self, a: str, b: str) -> None:
        run("ip", "link", "add", "name", a, "type", "veth", "peer", "name", b)

    def shape(self, shapes: Mapping[str, Shape]) -> None:
        lines = []
        for name, shape in shapes.items():
            rate = 0 if shape.bits_per_s is None else max(8, round(shape.bits_per_s))
            lines.append(
                f"qdisc replace dev {name} root handle 7270: netem limit {QUEUE_FRAMES}"
                f" delay {shape.delay_s * 1e6:.0f}us {shape.jitter_s * 1e6:.0f}us"
                f" loss {shape.loss_percent:.6f}% rate {rate}bit\n"
            )
        run("tc", "-batch", "-", feed="".join(lines))


class DelayLine:
    def __init__(self, logs: Path, seed: int) -> None:
        module, log = "rpwa_plugin.testbed.delay_line", logs / "delay-line.log"
        self._helper = Helper("delay line", module, log, [str(seed)])
        self.processes: Sequence[Daemon] = (self._helper,)

    def make_pair(self, a: str, b: str) -> None:
        self._helper.ask({"pair": [a, b]})

    def shape(self, shapes: Mapping[str, Shape]) -> None:
        self._helper.ask({"shapes": shapes})


def start_shaper(backend: str, logs: Path, seed: int) -> Shaper:
    return Netem() if backend == "netem" else DelayLine(logs, seed)
