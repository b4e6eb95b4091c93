"""The one place where model time and wall time are converted."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import floor
from typing import NamedTuple

from rpwa_plugin.errors import TestbedError


class Limit(NamedTuple):
    """The greatest dilation at which the kernel can still make something."""

    dilation: float
    reason: str


@dataclass(frozen=True)
class Clock:
    """Everything takes `dilation` times as long on the wall as in the model."""

    dilation: float

    def wall_s(self, model_ms: float) -> float:
        return model_ms * self.dilation / 1e3

    def model_ms(self, wall_s: float) -> float:
        return wall_s * 1e3 / self.dilation

    def wall_rate(self, model_rate: float) -> float:
        """Of requests, bits or cycles alike."""
        return model_rate / self.dilation

    def model_rate(self, wall_rate: float) -> float:
        return wall_rate * self.dilation

    def check(self, limits: Iterable[Limit]) -> None:
        """Raise TestbedError if this dilation is beyond any of these limits."""
        if (limit := min(limits, default=None)) and self.dilation > limit.dilation:
            cure = f"Give --dilation {floor(limit.dilation)} or less."
            raise TestbedError(
                f"At dilation {self.dilation:g}, {limit.reason}. "
                f"{cure if limit.dilation >= 1 else 'Change it in the scenario.'}"
            )
