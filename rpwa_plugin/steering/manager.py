"""The controller's process, which does what ryu-manager does. os-ken 5 ships no manager.

Its arguments are `FRAMEWORK PORT [--observe-links] [--alone] [APP...]`, where `--alone` leaves the
steering app out. Its first message is a greeting.
"""

import atexit
import gc
import importlib
import importlib.util
import io
import logging
import os
import re
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.steering import frameworks
from rpwa_plugin.system.channel import Channel

_STEERING, _BYSTANDER = "rpwa_plugin.steering.app", "rpwa_plugin.steering.bystander"
_OBSERVE_LINKS, _ALONE = "--observe-links", "--alone"
_WITH_RYU = ("ryu", "os_ken", "eventlet", "webob", "routes", "tinyrpc")
# os-ken runs apps on native threads, which can be neither interrupted nor killed.
_INTERRUPTS = re.compile(r"\bhub\.Timeout\b")
_PREFERS_GREEN = re.compile(
    r"\bhub\.(kill|patch|connect)\b|thread\w*\.kill\(|\b(import|from) eventlet\b"
)
_CLOSING_S = 2.0
_ASKS_FOR_LINKS = re.compile(r"\b(get_link|get_all_link|EventLinkAdd|EventLinkRequest)\b")
_HANDLES_PACKETS = re.compile(r"\bEvent(OFP)?PacketIn\b")
_user_files: set[str] = set()


def _fail(reason: str) -> NoReturn:
    print(reason, file=sys.stderr, flush=True)  # rpwa shows the log's last line
    os._exit(1)  # the frameworks' threads can't be stopped


class _FailLoudly(logging.Handler):
    """The frameworks log an app's exception and carry on. A run must not."""

    def emit(self, record: logging.LogRecord) -> None:
        error = sys.exc_info()[1]
        if error and record.name.endswith((".app_manager", ".hub")):
            _fail(_describe(error))


def _thread_failed(failure: Any) -> None:
    if not isinstance(error := failure.exc_value, SystemExit):
        traceback.print_exception(error)
        _fail(_describe(error))


def _describe(error: BaseException) -> str:
    text = f"{type(error).__name__}: {error}".replace("\n", " ")
    if "No OpenFlow version" in text:
        return (
            "an app's OFP_VERSIONS lacks OpenFlow 1.3, which rpwa or another app speaks. Port it "
            "to 1.3, or run it alone with --forwarding app"
        )
    if isinstance(error, SyntaxError) and error.filename:
        advice = "If it is written for Python 2, convert it"
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}. {advice}"
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if isinstance(error, AssertionError) and frame.f_code.co_name == "register_app":
            return f"two apps are named {frame.f_locals['app'].name}. Rename the class of one"
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if frame.filename in _user_files]
    return f"{theirs[-1].filename}, line {theirs[-1].lineno}: {text}" if theirs else text


def _ask_for_ryu(reason: str) -> NoReturn:
    Channel.to_parent().send({"greeting": {"needs_ryu": reason}})
    os._exit(1)


def _sources(modules: Iterable[str]) -> Iterator[tuple[str, str]]:
    """The path and the text of each of these modules that uses the framework."""
    for name in sorted(modules):
        if (path := getattr(sys.modules.get(name), "__file__", None)) and path.endswith(".py"):
            with suppress(OSError):
                text = Path(path).read_text(errors="replace")
                if re.search(r"\b(ryu|os_ken)\b", text):
                    yield path, text


def _load(manager: Any, apps: list[str], framework: str, alone: bool) -> dict[str, str]:
    """Load the user's apps, and ours unless one of theirs is built on it. Returns their sources."""
    from rpwa_plugin.steering.app import RpwaSteering
    from rpwa_plugin.steering.loader import Loader

    _user_files.update(app for app in apps if Path(app).is_absolute())
    before, loaded = set(map(id, sys.modules.values())), {}  # `ryu` is a second name for some
    loader = Loader(apps)
    for app in apps:
        try:
            loaded[app] = loader.load(app)
        except ImportError as error:
            if framework != "ryu" and (error.name or "").partition(".")[0] in _WITH_RYU:
                _ask_for_ryu(f"{Path(app).name} needs what os-ken lacks ({_lacking(error)})")
            if error.name and f"{app}.".startswith(f"{error.name}."):
                _fail(f"there is no file or module {app}. Give the Python file of a Ryu app")
            raise
    steering = [app for app, kind in loaded.items() if kind and issubclass(kind, RpwaSteering)]
    if len({loaded[app] for app in steering}) > 1:
        _fail(f"{' and '.join(steering)} are each built on RpwaSteering. Give one of them")
    if steering and alone:
        _fail(f"{steering[0]} is built on RpwaSteering, which forwards. Leave out --forwarding app")
    sources = dict(
        _sources(name for name, new in list(sys.modules.items()) if id(new) not in before)
    )
    sources |= {app: Path(app).read_text(errors="replace") for app in apps if app in _user_files}
    if not steering:
        loader.load(_BYSTANDER if alone else _STEERING)
    loader.register(manager)
    _user_files.update(path for path in sources if not _is_the_frameworks(path))
    return sources


def _lacking(error: ImportError) -> str:
    return str(error).partition(" (")[0].replace("os_ken", "ryu")


def _is_the_frameworks(path: str) -> bool:
    return Path(path).is_relative_to(Path(sys.modules["os_ken"].__path__[0]))


def _check_threads(sources: dict[str, str], has_ryu: bool) -> None:
    for path, text in sources.items():
        if _INTERRUPTS.search(text):
            _ask_for_ryu(f"{Path(path).name} interrupts its threads, which os-ken cannot")
        if has_ryu and _PREFERS_GREEN.search(text):
            _ask_for_ryu(f"{Path(path).name} is written for green threads, which os-ken lacks")


def _steady_discovery(module: Any) -> None:
    """Keep link discovery working in a large network, and on os-ken's native threads.

    It probes 20 ports a second, so with over 200 it would drop links that it had yet to probe.
    """
    discovery, links, least_s = module.Switches, module.LinkState, module.Switches.LINK_TIMEOUT
    discovery.LINK_TIMEOUT = property(lambda d: max(least_s, 3 * len(d.ports) * d.LLDP_SEND_GUARD))
    links.__iter__ = lambda state: iter(list(dict.keys(state)))  # another thread may change it
    links.items = lambda state: list(dict.items(state))


def main() -> None:
    framework, port, *words = sys.argv[1:]
    apps = [word for word in words if word not in (_OBSERVE_LINKS, _ALONE)]
    try:
        _serve(framework, port, apps, _OBSERVE_LINKS in words, _ALONE in words)
    except TestbedError as error:
        _fail(str(error))
    except Exception as error:
        traceback.print_exc()
        _fail(_describe(error))


def _serve(framework: str, port: str, apps: list[str], observe_links: bool, alone: bool) -> None:
    has_ryu = bool(importlib.util.find_spec("ryu"))
    frameworks.use(framework)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(name)s: %(message)s")
    logging.getLogger().addHandler(_FailLoudly(logging.ERROR))
    threading.excepthook = _thread_failed
    from os_ken import cfg
    from os_ken.base.app_manager import AppManager
    from os_ken.lib import hub

    # These declare the options below, which an app may read while it is imported.
    options = {"ofp_listen_host": "127.0.0.1", "ofp_tcp_listen_port": port}
    importlib.import_module("os_ken.controller.controller")
    importlib.import_module("os_ken.flags")
    importlib.import_module("os_ken.log")
    _steady_discovery(importlib.import_module("os_ken.topology.switches"))
    if wsgi := framework == "ryu" and importlib.import_module("ryu.app.wsgi"):
        options["wsapi_host"] = "127.0.0.1"
    for option, value in {**options, "observe_links": observe_links}.items():
        cfg.CONF.set_override(option, value)

    manager = AppManager.get_instance()
    sources = _load(manager, apps, framework, alone)
    if framework != "ryu":
        _check_threads(sources, has_ryu)
    discovery = str(Path(sys.modules["os_ken"].__path__[0], "topology"))
    texts = {path: text for path, text in sources.items() if not path.startswith(discovery)}
    greeting = {
        "asks_for_links": [
            Path(p).name for p, text in texts.items() if _ASKS_FOR_LINKS.search(text)
        ],
        "handles_packets": any(map(_HANDLES_PACKETS.search, texts.values())),
    }
    Channel.to_parent().send({"greeting": greeting})
    cfg.CONF(args=[], default_config_files=[])
    with frameworks.threads_held():
        manager.instantiate_apps(**manager.create_contexts())
    if wsgi and (server := wsgi.start_service(manager)):
        hub.spawn(server)
    told, tell = socket.socketpair()
    signal.signal(signal.SIGINT, lambda *_: tell.send(b"."))
    told.recv(1)
    _close(manager)


def _close(manager: Any) -> NoReturn:
    """As ryu-manager does at Ctrl-C. Many apps save their results only then."""
    from os_ken.lib import hub

    closing: set[str] = set()

    def close(app: Any) -> None:
        app.threads = []  # `stop` would wait for them, and most never end
        app.stop()
        app.close()
        closing.remove(app.name)

    for app in manager.applications.values():
        if getattr(sys.modules.get(type(app).__module__), "__file__", None) in _user_files:
            closing.add(app.name)
            hub.spawn(close, app)
    give_up_at = time.monotonic() + _CLOSING_S
    while closing and time.monotonic() < give_up_at:
        hub.sleep(0.01)
    # What Python does at its exit, for which it would wait until all threads have ended.
    atexit._run_exitfuncs()
    for file in gc.get_objects():
        if type(file) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
            with suppress(OSError, ValueError):
                file.flush()
    os._exit(0)
