"""Where Linux is missing, what needs it says what to do."""

import json
import subprocess
import sys

import pytest

from tests.rigs import ROOT

WITHOUT_UNIX = """
import ctypes, os, select, signal, sys
sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "grp"]))
del os.geteuid, os.fork, os.sched_getaffinity, select.epoll, signal.SIGHUP, signal.SIGKILL
load = ctypes.CDLL.__init__
ctypes.CDLL.__init__ = lambda self, name, *more, **options: load(self, name + "", *more, **options)
"""
COMMAND = "from rpwa_plugin.cli import main; main()"


def without_unix(code, *arguments, cwd=ROOT):
    command = [sys.executable, "-c", WITHOUT_UNIX + code, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


@pytest.mark.parametrize("verb", ["doctor", "run"])
def test_a_command_that_needs_linux_names_the_ways_to_it(verb, tmp_path):
    done = without_unix(COMMAND, verb, cwd=tmp_path)
    assert done.returncode == 4
    assert "Traceback" not in done.stderr
    assert "WSL2" in done.stdout + done.stderr
    assert list(tmp_path.iterdir()) == []


def test_doctor_still_gives_json():
    assert json.loads(without_unix(COMMAND, "doctor", "--json").stdout)["ready"] is False


def test_results_can_be_imported_and_a_testbed_says_what_it_needs():
    done = without_unix("from rpwa_plugin import Results; from rpwa_plugin import Testbed")
    assert "TestbedError: A testbed needs Linux. Use WSL2" in done.stderr
