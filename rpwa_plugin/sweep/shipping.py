"""The user's own files that travel with a task: a method's file, and those under `files`."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning import check_method
from rpwa_plugin.scenario import Scenario
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.limits import MAX_FILE_BYTES
from rpwa_plugin.scenario.section import Section, single
from rpwa_plugin.scenario.text import locate
from rpwa_plugin.sweep.task import File


class Parcel:
    """A method with its files. They keep their places relative to each other."""

    def __init__(self, method: str, folder: Path, listed: Mapping[Path, File]) -> None:
        file, _, function = method.rpartition(":")
        own = _absolute(locate(folder, file)) if file.endswith(".py") else None
        check_method(f"{own}:{function}" if own else method)
        files = {**listed, own: _read(own)} if own else listed
        self._paths = list(files)
        try:
            self._root = Path(os.path.commonpath([_absolute(folder), *files]))
        except ValueError:
            raise InputError("a file is on another drive than the sweep file. Move it.") from None
        self.files = {self._name(path): content for path, content in files.items()}
        self.method = f"{self._name(own)}:{function}" if own else method

    def rehomed(self, scenario: Scenario) -> Scenario:
        """Let a program whose files travel start among the copies."""
        types = dict(scenario.types)
        for name, kind in types.items():
            if kind.service and self._holds(home := kind.service.directory):
                service = replace(kind.service, directory=Path(self._name(home)))
                types[name] = replace(kind, service=service)
        return replace(scenario, types=types)

    def _holds(self, folder: Path) -> bool:
        inside = folder.is_relative_to(self._root)
        return inside and any(path.is_relative_to(folder) for path in self._paths)

    def _name(self, path: Path) -> str:
        return path.relative_to(self._root).as_posix()


def read_listed(items: Iterable[Section], folder: Path) -> dict[Path, File]:
    findings, files, size = Findings(), {}, 0
    for item in items:
        path = _absolute(locate(folder, single(item.node.value)))
        paths = sorted(filter(_is_content, path.rglob("*"))) if path.is_dir() else [path]
        with findings.going_on(replace(item, findings=findings).error):
            for each in paths:
                files[each] = _read(each)
                if (size := size + len(files[each].content)) > MAX_FILE_BYTES:
                    raise InputError(
                        f"the files are larger than the limit of {MAX_FILE_BYTES >> 20} MiB. "
                        "Install large ones on each worker instead."
                    )
    findings.raise_errors()
    return files


def _is_content(path: Path) -> bool:
    return path.is_file() and not {"__pycache__", ".git"} & set(path.parts)


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 (keeps symlinks, as scenarios do)


def _read(path: Path) -> File:
    try:
        with path.open("rb") as file:
            return File(file.read(MAX_FILE_BYTES + 1), os.access(path, os.X_OK))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None
