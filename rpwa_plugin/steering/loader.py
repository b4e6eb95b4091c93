"""Finding the apps' classes, and all that they depend on. Import it once a framework is in use.

The frameworks' own loader goes by names, and so loads an app twice if it comes as a file and as a
module, under both frameworks' names, or before the app that has it as a context.
"""

import importlib
import importlib.machinery
import importlib.util
import inspect
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from os_ken.base import app_manager
from os_ken.controller.handler import get_dependent_services

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.steering.frameworks import PACKAGES


class Loader:
    """`load` each app, and then `register` them. Their order makes no difference to what runs."""

    def __init__(self, apps: Sequence[str]) -> None:
        self._given: list[Any] = []
        self._needed: list[Any] = []
        self._required: list[str] = []
        self._without_app: dict[str, str] = {}  # as they were given, by module
        self._by_file: dict[Path, ModuleType] = {}
        # The frameworks' own counts stack frames to find the app, and our alias adds some.
        app_manager.require_app = lambda app_name, api_style=False: self._required.append(app_name)
        for file in map(Path, apps):
            folders = (file.parent, _top(file).parent) if file.is_absolute() else (Path.cwd(),)
            sys.path += [str(folder) for folder in dict.fromkeys(folders)]

    def load(self, app: str) -> Any:
        """The app class, if any, of a module or of a file that is given by its whole path."""
        file = Path(app)
        module = self._import(file) if file.is_absolute() else importlib.import_module(app)
        if (kind := _app_in(module)) is None:
            self._without_app[module.__name__] = app
            return None
        self._given.append(kind)
        unseen = [kind]
        while unseen:
            names, self._required = [*self._required, *_services(unseen.pop())], []
            for service in (_app_in(importlib.import_module(name)) for name in names):
                if service and service not in self._needed:
                    self._needed.append(service)
                    unseen.append(service)
        return kind

    def _import(self, file: Path) -> ModuleType:
        """By the name that other apps import it by, so that there is one of each class."""
        top = _top(file)
        parts = file.with_suffix("").relative_to(top.parent).parts
        # A clone of Ryu is not the one in use.
        if (
            top != file
            and parts[0] not in PACKAGES.values()
            and _names(top / "__init__.py", top.name)
        ):
            return importlib.import_module(".".join(p for p in parts if p != "__init__"))
        if _names(file, file.stem):
            return importlib.import_module(file.stem)
        if file not in self._by_file:  # the frameworks go by the last part of a module's name
            name = f"app{len(self._by_file)}.{file.stem}"
            loader = importlib.machinery.SourceFileLoader(name, str(file))
            spec = importlib.util.spec_from_file_location(name, file, loader=loader)
            assert spec
            sys.modules[name] = self._by_file[file] = importlib.util.module_from_spec(spec)
            loader.exec_module(self._by_file[file])
        return self._by_file[file]

    def register(self, manager: Any) -> None:
        """Give the manager each class once: as a context if any app has it as one."""
        needed = [k for k in self._needed if not any(issubclass(g, k) for g in self._given)]
        for kind in (*self._given, *needed):
            for key, context in kind.context_iteritems():
                if (other := manager.contexts_cls.setdefault(key, context)) is not context:
                    raise TestbedError(
                        f"{other.__name__} and {context.__name__} are both the context {key!r}. "
                        f"Rename that key of _CONTEXTS in {kind.__name__}"
                    )
        contexts = manager.contexts_cls.values()
        for module, app in self._without_app.items():
            if all(context.__module__ != module for context in contexts):
                raise TestbedError(
                    f"{app} defines no Ryu app. Give a file with a subclass of RyuApp or OSKenApp"
                )
        needed = [k for k in needed if not any(issubclass(context, k) for context in contexts)]
        for kind in (*self._given, *needed):
            if kind not in contexts:
                manager.applications_cls[f"{kind.__module__}.{kind.__name__}"] = kind


def _top(file: Path) -> Path:
    """The outermost package that a file is in, or else the file."""
    while (file.parent / "__init__.py").is_file() and file.parent.name.isidentifier():
        file = file.parent
    return file


def _names(file: Path, name: str) -> bool:
    """Whether importing this name gives that file."""
    spec = None if "." in name or name == "__main__" else importlib.util.find_spec(name)
    return bool(spec and spec.origin and Path(spec.origin).resolve() == file)


def _app_in(module: ModuleType) -> Any:
    """Of several, the first by name, as under ryu-manager."""
    kinds = (kind for _, kind in inspect.getmembers(module, inspect.isclass))
    return next((k for k in kinds if _is_app(k) and k.__module__ == module.__name__), None)


def _is_app(kind: type) -> bool:
    return issubclass(kind, app_manager.OSKenApp)


def _services(kind: Any) -> Iterator[str]:
    for user in (kind, *(context for _, context in kind.context_iteritems() if _is_app(context))):
        yield from sorted(get_dependent_services(user))
