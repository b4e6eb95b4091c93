"""Which apps run, however they are given. A controller with no switches needs no root."""

from contextlib import contextmanager
from pathlib import Path

import pytest

from rpwa_plugin import TestbedError
from rpwa_plugin.steering.controller import Controller
from tests.rigs import wait_for

APP = """\
import threading
from ryu.base.app_manager import RyuApp
from ryu.controller import dpset
{imports}

class {name}(RyuApp):
    _CONTEXTS = {contexts}

    def __init__(self, *args, **contexts):
        super().__init__(*args, **contexts)
        print("made", self.name)
        {more}
"""


def app(path, name, imports="", contexts="{}", more=""):
    path.parent.mkdir(exist_ok=True)
    path.write_text(APP.format(name=name, imports=imports, contexts=contexts, more=more))
    return path


@contextmanager
def started(framework, apps, log):
    controller = Controller(framework, apps, log)
    try:
        controller.wait_until_started()
        yield controller
    finally:
        controller.stop()


# The tests that need no root run where Ryu is not installed.
@pytest.mark.parametrize(
    ("framework", "order"), [("os-ken", 1), pytest.param("ryu", -1, marks=pytest.mark.root)]
)
def test_each_app_is_made_once(tmp_path, framework, order):
    apps = [
        app(tmp_path / "aware.py", "Aware"),
        *map(Path, ("ryu.controller.dpset", "os_ken.controller.ofp_handler")),
        app(tmp_path / "main.py", "Main", "import aware", "{'a': aware.Aware, 'd': dpset.DPSet}"),
        app(tmp_path / "other/main.py", "Other"),
        app(tmp_path / "queue.py", "Queue", "import queue", more="queue.Queue()"),
        tmp_path / "other/main.py",
    ]
    with started(framework, apps[::order], log := tmp_path / "log"):
        made = [line for line in log.read_text().splitlines() if line.startswith("made")]
    assert sorted(made) == ["made Aware", "made Main", "made Other", "made Queue"]


def test_two_apps_of_one_name_are_told_so(tmp_path):
    apps = [app(tmp_path / name, "Mine") for name in ("a.py", "b.py")]
    refused = pytest.raises(TestbedError, match="two apps are named Mine")
    with refused, started("os-ken", apps, tmp_path / "log"):
        pass


def test_an_exception_in_a_thread_of_the_standard_library_ends_the_controller(tmp_path):
    apps = [app(tmp_path / "a.py", "Mine", more="threading.Thread(target=lambda: 1 / 0).start()")]
    failed = pytest.raises(TestbedError, match=r"a.py, line 12: ZeroDivisionError")
    with failed, started("os-ken", apps, tmp_path / "log") as controller:
        wait_for(controller.check)
