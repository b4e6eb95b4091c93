"""Ryu and its fork os-ken under each other's names, so that one app runs on either."""

import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

PACKAGES = {"os-ken": "os_ken", "ryu": "ryu"}
_MOST_HELD_S = 10.0
_RENAMED_CLASSES = (
    ("base.app_manager", "RyuApp", "OSKenApp"),
    ("exception", "RyuException", "OSKenException"),
)


class _Alias(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers every import below one package with the very same module of another."""

    def __init__(self, alias: str, real: str) -> None:
        self._alias, self._real = alias, real

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name.partition(".")[0] != self._alias:
            return None
        return importlib.util.spec_from_loader(name, self)

    def exec_module(self, module: ModuleType) -> None:
        real_name = self._real + module.__name__.removeprefix(self._alias)
        sys.modules[module.__name__] = importlib.import_module(real_name)


def use(framework: str) -> None:
    """Make both `ryu` and `os_ken` mean this framework. Call it before importing either."""
    real = PACKAGES[framework]
    if real == "ryu":
        _prepare_ryu()
    (alias,) = set(PACKAGES.values()) - {real}
    sys.meta_path.insert(0, _Alias(alias, real))
    if real == "os_ken":  # whose own never times out
        vars(importlib.import_module("os_ken.lib.hub"))["Event"] = threading.Event
    for module_name, *names in _RENAMED_CLASSES:
        module = importlib.import_module(f"{real}.{module_name}")
        (original,) = (getattr(module, name) for name in names if hasattr(module, name))
        for name in names:
            setattr(module, name, original)


def _prepare_ryu() -> None:
    wsgi = importlib.import_module("eventlet.wsgi")
    vars(wsgi).setdefault("ALREADY_HANDLED", object())  # Ryu imports it; eventlet has dropped it
    importlib.import_module("ryu.lib.hub").patch()  # `threading` and `queue` too, as ryu-manager


@contextmanager
def threads_held() -> Iterator[None]:
    """Meanwhile os-ken's new threads wait, as Ryu's green ones do until all apps have started.

    Apps rely on it: they spawn a loop before they have what it needs, or ask a service at once.
    """
    hub = importlib.import_module("os_ken.lib.hub")
    started = threading.Event()
    if native := getattr(hub, "HubThread", None):
        run = native.run

        def run_later(thread: threading.Thread) -> None:
            if not started.wait(_MOST_HELD_S):  # an app that is starting may be waiting for it
                started.set()
            run(thread)

        native.run = run_later
    try:
        yield
    finally:
        started.set()
