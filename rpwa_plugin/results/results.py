"""A run's results."""

import os
import platform
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from rpwa_plugin import __version__
from rpwa_plugin.planning.plan import Plan
from rpwa_plugin.results import trust
from rpwa_plugin.results.folder import claim_folder, write_results
from rpwa_plugin.results.record import AppUsage, Record
from rpwa_plugin.results.replay import replay
from rpwa_plugin.results.rows import MISSED, Row, tabulate
from rpwa_plugin.results.table import results_text
from rpwa_plugin.workload.load import Sample

FORMAT_VERSION = 1


@dataclass(frozen=True, repr=False)
class Results:
    types: tuple[Row, ...]
    loads: tuple[Row, ...]
    apps: tuple[AppUsage, ...]
    samples: tuple[Sample, ...]
    plan: Plan
    emulation_error_percent: float | None
    warnings: tuple[str, ...]  # why the numbers are not to be trusted
    notes: tuple[str, ...]
    _record: Record = field(compare=False)

    @property
    def trusted(self) -> bool:
        return not self.warnings

    @property
    def passed(self) -> bool:
        """Trusted, and no deadline is shown to be missed: what `--check` asks."""
        return self.trusted and all(row.verdict != MISSED for row in self.types)

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        record = self._record
        return {
            "version": FORMAT_VERSION,
            "complete": record.offered.cut_short_by is None,
            "trusted": self.trusted,
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "emulation_error_percent": self.emulation_error_percent,
            "method": self.plan.method,
            "cost": self.plan.cost,
            "admitted_fraction": self.plan.admitted_fraction,
            **asdict(record.setup),
            "versions": _versions(record),
            "types": [asdict(row) for row in self.types],
            "loads": [asdict(row) for row in self.loads],
            "apps": [asdict(app) for app in self.apps],
        }

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a run's folder. One that holds files is refused unless `overwrite` is set."""
        claim_folder(Path(folder), overwrite=overwrite)
        write_results(Path(folder), self._record, self.summary())

    def __str__(self) -> str:
        return results_text(self.summary())


def evaluate(record: Record) -> Results:
    types, loads = tabulate(record.scenario, record.plan, record.offered.samples)
    replayed = replay(record)
    return Results(
        types=types,
        loads=loads,
        apps=record.usage,
        samples=record.offered.samples,
        plan=record.plan,
        emulation_error_percent=replayed.error_percent if replayed else None,
        warnings=tuple(trust.warnings(record, replayed)),
        notes=tuple(trust.notes(record)),
        _record=record,
    )


def _versions(record: Record) -> dict[str, str]:
    versions = {"rpwa": __version__, "python": platform.python_version()}
    versions |= {"linux": platform.release(), **record.versions}
    return versions | {name: metadata.version(name) for name in ("pyomo", "highspy")}
