"""Giving links their delay, jitter, loss and bandwidth: by netem, or by a delay line."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from rpwa_plugin.clock import Clock, Limit
from rpwa_plugin.scenario.model import Link
from rpwa_plugin.system.processes import Daemon, Helper, run

QUEUE_FRAMES = 10_000  # under way in one direction of a link; more are dropped
_NETEM_MOST_JITTER_S = 2**31 / 1e9  # the kernel cuts a larger one down, and says nothing
_NETEM_MOST_DELAY_S = 2**32 * 64 / 1e9  # tc passes it in 32 bits of 64 ns
_NETEM_LEAST_BITS_PER_S = 800  # it takes whole bytes, which below this is over 1% off


class Shape(NamedTuple):
    """One direction of a link, in wall time.

    A frame may be lost, then waits for its turn on the wire, and then takes the delay, uniform
    within plus or minus the jitter. Frames may overtake each other.
    """

    delay_s: float = 0.0
    jitter_s: float = 0.0
    loss_percent: float = 0.0
    bits_per_s: float | None = None

    @classmethod
    def of(cls, link: Link, clock: Clock) -> "Shape":
        rate = None if link.bandwidth_mbps is None else clock.wall_rate(link.bandwidth_mbps * 1e6)
        delay_s, jitter_s = clock.wall_s(link.delay_ms), clock.wall_s(link.jitter_ms)
        return cls(delay_s, jitter_s, link.loss_percent, rate)


class Shaper(Protocol):
    @property
    def processes(self) -> Sequence[Daemon]: ...

    def make_pair(self, a: str, b: str) -> None:
        """Create two interfaces, the ends of one link."""

    def shape(self, shapes: Mapping[str, Shape]) -> None:
        """Set what happens to frames that leave by each of these interfaces."""

    def limits(self, link: Link) -> Iterator[Limit]:
        """How far this link can be dilated."""


class Netem:
    processes: Sequence[Daemon] = ()

    def make_pair(self, a: str, b: str) -> None:
        run("ip", "link", "add", "name", a, "type", "veth", "peer", "name", b)

    def shape(self, shapes: Mapping[str, Shape]) -> None:
        """Two netems in a row: in one, `rate` would keep frames in order, and so add delay."""
        lines = []
        for name, shape in shapes.items():
            netem = f"qdisc replace dev {name} {{}} netem limit {QUEUE_FRAMES}"
            delay = f"{shape.delay_s * 1e6:.0f}us {shape.jitter_s * 1e6:.0f}us"
            spread = " distribution uniform" if round(shape.jitter_s * 1e6) else ""
            lines += [
                f"{netem.format('root handle 7270:')} loss {shape.loss_percent:.6f}%"
                f" rate {shape.bits_per_s or 0:.0f}bit\n",
                f"{netem.format('parent 7270:1 handle 7271:')} delay {delay}{spread}\n",
            ]
        with tempfile.TemporaryDirectory() as folder:
            # Without a table, netem takes a 32-bit number modulo the range, which favours short
            # delays once the jitter is tenths of a second. 8192 stands for the whole jitter.
            table = "".join(f"{value}\n" for value in range(-8176, 8192, 32))
            Path(folder, "uniform.dist").write_text(table)
            run("env", f"TC_LIB_DIR={folder}", "tc", "-batch", "-", feed="".join(lines))

    def limits(self, link: Link) -> Iterator[Limit]:
        shape, needs = Shape.of(link, Clock(1)), f"link {link.a} to {link.b} needs"
        if shape.delay_s:
            yield Limit(_NETEM_MOST_DELAY_S / shape.delay_s, f"{needs} over netem's longest delay")
        if shape.jitter_s:
            most = _NETEM_MOST_JITTER_S / shape.jitter_s
            yield Limit(most, f"{needs} over netem's largest jitter")
        if shape.bits_per_s:
            most = shape.bits_per_s / _NETEM_LEAST_BITS_PER_S
            yield Limit(most, f"{needs} under netem's lowest rate")


class DelayLine:
    def __init__(self, logs: Path, seed: int, own_namespace: bool) -> None:
        module, log = "rpwa_plugin.testbed.delay_line", logs / "delay-line.log"
        self._helper = Helper("delay line", module, log, [str(seed)])
        self._persist = own_namespace
        self.processes: Sequence[Daemon] = (self._helper,)

    def make_pair(self, a: str, b: str) -> None:
        self._helper.ask({"pair": [a, b], "persist": self._persist})

    def shape(self, shapes: Mapping[str, Shape]) -> None:
        self._helper.ask({"shapes": shapes})

    def limits(self, link: Link) -> Iterator[Limit]:
        yield from ()


def start_shaper(backend: str, logs: Path, seed: int, *, own_namespace: bool = False) -> Shaper:
    """With `own_namespace`, the links are left to go with it: the kernel is much faster so."""
    return Netem() if backend == "netem" else DelayLine(logs, seed, own_namespace)
