"""What goes to a worker and what comes back. Neither refers to a file on the other side."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from rpwa_plugin import __version__

NO_PLAN, FAILED, PENDING = "no plan", "failed", "pending"
SCENARIO_FILE = ".scenario.yaml"  # in a task's scratch folder, beside the user's files


class File(NamedTuple):
    content: bytes
    executable: bool


@dataclass(frozen=True)
class Task:
    scenario: str  # self-contained YAML
    emulated: bool
    settings: Mapping[str, Any]
    files: Mapping[str, File] = field(default_factory=dict)  # by relative path
    rpwa_version: str = __version__

    @cached_property
    def key(self) -> str:
        """The same for tasks that ask the same thing, wherever they stand in a sweep."""
        files = {name: _digest(file.content) for name, file in self.files.items()}
        parts = [self.scenario, self.emulated, self.settings, files, self.rpwa_version]
        return _digest(json.dumps(parts, sort_keys=True).encode())

    def unpack(self, folder: Path) -> None:
        (folder / SCENARIO_FILE).write_text(self.scenario, encoding="utf-8")
        for name, file in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(file.content)
            (folder / name).chmod(0o755 if file.executable else 0o644)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


@dataclass(frozen=True)
class Outcome:
    cells: Mapping[str, Any]  # by column; `status` is always there
    types: tuple[Mapping[str, Any], ...] = ()  # more cells, for each type of an emulation
    files: Mapping[str, bytes] = field(default_factory=dict)  # for the point's folder


def without_plan(status: str, message: str) -> Outcome:
    return Outcome({"status": status, "message": " ".join(message.split())})
