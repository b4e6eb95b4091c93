"""Stand-ins for modules that are not installed, such as `docker`, which few networks depend on."""

import ast
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from mininet.net import Mininet
from mininet.topo import Topo

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.formats.dry_run.confinement import nothing
from rpwa_plugin.scenario.formats.dry_run.recording import Recording

_FOLDERS_ABOVE = 2


class Absent:
    """Anything from a module that is missing. It can be called and passed on, but has no value."""

    def __init__(self, *_: object, **__: object) -> None:
        pass

    def __getattr__(self, name: str) -> "Absent":
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *_: object, **__: object) -> "Absent":
        return self

    def __mro_entries__(self, _: object) -> tuple[type]:
        return (Absent,)

    def __repr__(self) -> str:
        return "<from a missing module>"


class _Unknown(Absent):
    """From a module of which nothing is known, so that it might add to a network."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Absent:
        for each in (*arguments, *keywords.values()):
            if isinstance(each, Topo) or (isinstance(each, Mininet) and not each.built):
                raise InputError("a module that is missing takes part in building the network.")
        return self


class Importer:
    """Makes up the modules that it is asked to, with these names in each, and `rest` for others."""

    def __init__(
        self, makes_up: Callable[[str], bool], names: Mapping[str, Any], rest: Absent
    ) -> None:
        self._makes_up, self._names, self._rest = makes_up, names, rest

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if self._makes_up(name) else None

    create_module = nothing

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(self._names, __getattr__=self._rest.__getattr__)


class _ProjectImporter:
    """Finds a module of the script's project in a folder above it, from which it may be run."""

    def __init__(self, script: Path) -> None:
        self._script = script

    def find_spec(self, name: str, path: object = None, *_: object) -> ModuleSpec | None:
        if path is not None or not _importer(self._script):
            return None
        owner = self._script.stat().st_uid  # others may write to a folder such as /tmp
        for folder in self._script.parents[1 : _FOLDERS_ABOVE + 1]:
            files = [*folder.glob(f"{name}.py"), *folder.glob(f"{name}/*.py")]
            if files and all(each.stat().st_uid == owner for each in (folder, *files)):
                return PathFinder.find_spec(name, [str(folder)])
        return None


def install(recording: Recording) -> None:
    """From now on, an import that Python cannot serve is tried here."""
    sys.meta_path.append(_ProjectImporter(recording.script))
    sys.meta_path.append(Importer(lambda name: _is_needed(name, recording), {}, _Unknown()))


def _importer(script: Path) -> tuple[Path, int] | None:
    """The file and line of the import under way, unless that is in an installed library."""
    frame: Any = sys._getframe()
    while frame.f_code.co_filename.startswith((__file__, "<frozen importlib")):
        frame = frame.f_back
    file = Path(frame.f_code.co_filename)
    is_library = "site-packages" in file.parts or "dist-packages" in file.parts
    is_library |= file.is_relative_to(Path(ast.__file__).parent) or not file.is_absolute()
    return None if is_library and file != script else (file, frame.f_lineno)


def _is_needed(name: str, recording: Recording) -> bool:
    """Whether the script or its project imports it, with no `try` to do without."""
    if "." in name:
        return name.split(".")[0] in recording.missing_modules
    if not (place := _importer(recording.script)):
        return False
    file, number = place
    with suppress(OSError, SyntaxError, ValueError):
        tries = [n for n in ast.walk(ast.parse(file.read_bytes())) if isinstance(n, ast.Try)]
        if any(line.lineno == number for n in tries if n.handlers for line in n.body):
            return False
    recording.missing_modules.append(name)
    return True
