"""The controller's process: `FRAMEWORK PORT [APP...]`. os-ken 5 ships no manager of its own."""

import logging
import os
import sys
import traceback
from typing import Any, NoReturn

from rpwa_plugin.steering import frameworks

_STEERING = "rpwa_plugin.steering.app"


def _fail(reason: str) -> NoReturn:
    print(reason, file=sys.stderr, flush=True)  # rpwa shows the log's last line
    os._exit(1)  # the frameworks' threads can't be stopped


class _FailLoudly(logging.Handler):
    """The frameworks log an app's exception and carry on. A run must not."""

    def emit(self, record: logging.LogRecord) -> None:
        error = sys.exc_info()[1]
        if error and record.name.endswith((".app_manager", ".hub")):
            _fail(_describe(error))


def _describe(error: BaseException) -> str:
    text = f"{type(error).__name__}: {error}".replace("\n", " ")
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if frame.filename in sys.argv[3:]]
    return f"{theirs[-1].filename}, line {theirs[-1].lineno}: {text}" if theirs else text


def _load(manager: Any, apps: list[str]) -> None:
    """Load the user's apps, and ours unless one of theirs is built on it."""
    from rpwa_plugin.steering.app import RpwaSteering

    for app in apps:
        manager.load_apps([app])
        if app not in manager.applications_cls:
            _fail(f"{app} defines no Ryu app. Give a file with a subclass of RyuApp or OSKenApp")
    steering = [a for a in apps if issubclass(manager.applications_cls[a], RpwaSteering)]
    if len(steering) > 1:
        _fail(f"{' and '.join(steering)} are each built on RpwaSteering. Give one of them")
    if not steering:
        manager.load_apps([_STEERING])


def main() -> None:
    framework, port, *apps = sys.argv[1:]
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(name)s: %(message)s")
    logging.getLogger().addHandler(_FailLoudly(logging.ERROR))
    try:
        frameworks.use(framework)
        _serve(port, apps)
    except Exception as error:
        traceback.print_exc()
        _fail(_describe(error))


def _serve(port: str, apps: list[str]) -> None:
    from os_ken import cfg
    from os_ken.base.app_manager import AppManager
    from os_ken.controller import controller  # noqa: F401 (it declares the options below)
    from os_ken.lib import hub

    manager = AppManager.get_instance()
    _load(manager, apps)
    cfg.CONF(
        args=["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", port],
        default_config_files=[],
    )
    hub.joinall(manager.instantiate_apps(**manager.create_contexts()))
