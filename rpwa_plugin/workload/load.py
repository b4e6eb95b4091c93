"""Offering load: rpwa's handle on the load source, and the samples that come back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.scenario.model import AppType
from rpwa_plugin.system.processes import Helper
from rpwa_plugin.workload.clients import Target
from rpwa_plugin.workload.schedule import Stream

DEFAULT_REQUESTS = 1000
_SILENT_SOURCE_S = 30.0


def is_measurable(kind: AppType) -> bool:
    """Whether the load source can speak to this type's app."""
    return kind.service is None or kind.service.protocol == "http"


class Sample(NamedTuple):
    """One request, in model time. The fields are the columns of samples.csv."""

    ap: str
    type: str
    app: str | None  # the name that the answering app gave
    sent_ms: float
    latency_ms: float | None
    cycles: float | None  # unknown for a user's own app
    outcome: str  # ok, rejected or lost


@dataclass(frozen=True)
class Amount:
    """How much load to offer. The first limit that is reached ends it."""

    requests: int | None = None
    duration_s: float | None = None  # model time

    def __post_init__(self) -> None:
        if self.requests is not None and (not isinstance(self.requests, int) or self.requests < 1):
            raise InputError(
                f"The number of requests is {self.requests}. Give a whole one above 0."
            )
        if self.duration_s is not None and not 0 < self.duration_s < inf:
            raise InputError(f"The duration is {self.duration_s} s. Give one above 0.")

    def or_default(self) -> "Amount":
        return Amount(DEFAULT_REQUESTS) if self == Amount() else self

    def expected_s(self, total_rps: float) -> float:
        by_count = None if self.requests is None else self.requests / total_rps
        return min(limit for limit in (by_count, self.duration_s) if limit is not None)


@dataclass(frozen=True)
class Offered:
    """What became of the load."""

    samples: tuple[Sample, ...]
    unfinished: int  # under way when the load was cut short; these have no sample
    mean_lateness_ms: float  # of the requests' departures, behind their schedule
    cut_short_by: BaseException | None


class Patience(NamedTuple):
    """When a request counts as lost, in wall seconds."""

    timeout_s: float  # after this long
    silence_s: float  # or once all is sent and nothing has come back for this long


class LoadRun:
    def __init__(
        self, streams: Sequence[Stream], targets: Sequence[Target], dilation: float, log: Path
    ) -> None:
        self._streams, self._targets, self._dilation, self._log = streams, targets, dilation, log
        self._samples: list[Sample] = []
        self._report: dict[str, Any] = {"sent": 0, "late_wall_s": 0.0, "done": False}

    def run(
        self, amount: Amount, seed: int, patience: Patience, tick: Callable[[int], None]
    ) -> Offered:
        """Offer the load, calling `tick` with the count of samples a few times a second.

        Ctrl-C, or a TestbedError from `tick`, ends it early with the samples so far.
        """
        source = Helper("load source", "rpwa_plugin.workload.source", self._log)
        cut_short_by: BaseException | None = None
        try:
            source.send(
                {
                    "streams": self._streams,
                    "targets": self._targets,
                    "dilation": self._dilation,
                    "seed": seed,
                    "requests": amount.requests,
                    "duration_s": amount.duration_s,
                    "timeout_wall_s": patience.timeout_s,
                    "silence_wall_s": patience.silence_s,
                }
            )
            self._collect(source, tick)
        except (KeyboardInterrupt, TestbedError) as error:
            cut_short_by = error
            self._wind_down(source)
        finally:
            source.stop()
        sent = self._report["sent"]
        return Offered(
            tuple(sorted(self._samples, key=lambda sample: sample.sent_ms)),
            sent - len(self._samples),
            self._model_ms(self._report["late_wall_s"]) / max(sent, 1),
            cut_short_by,
        )

    def _wind_down(self, source: Helper) -> None:
        try:
            source.send("stop")
            self._collect(source, lambda _: None)
        except (KeyboardInterrupt, TestbedError):
            return

    def _collect(self, source: Helper, tick: Callable[[int], None]) -> None:
        while not self._report["done"]:
            if (report := source.poll(_SILENT_SOURCE_S)) is None:
                raise TestbedError(f"The load source has hung. Its log is {self._log}.")
            self._report = report
            self._samples += [self._sample(*row) for row in report["finished"]]
            tick(len(self._samples))

    def _sample(
        self,
        index: int,
        app: str | None,
        sent_s: float,
        latency_s: float | None,
        cycles: float,
        outcome: str,
    ) -> Sample:
        stream, built_in = self._streams[index], self._targets[index].http_path is None
        return Sample(
            stream.ap,
            stream.type,
            app,
            self._model_ms(sent_s),
            None if latency_s is None else self._model_ms(latency_s),
            cycles if built_in else None,
            outcome,
        )

    def _model_ms(self, wall_s: float) -> float:
        return wall_s * 1e3 / self._dilation
