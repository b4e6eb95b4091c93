"""The helper processes of a large testbed: forked ones, and more than 1024 open files."""

import fcntl
import os
import select
import signal
import time

import pytest

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.system import linux
from rpwa_plugin.system.fork_server import ForkServer

HELPER = """
import os, sys
from rpwa_plugin.system.fork_server import serve

def main():
    channel, fds = serve()
    sockets = [fd for fd in range(100) if "socket" in os.path.realpath(f"/proc/self/fd/{fd}")]
    channel.send({"pid": os.getpid(), "given": len(fds), "sockets": len(sockets)})
    sys.exit(channel.receive())
"""


@pytest.fixture
def server(tmp_path, monkeypatch):
    (tmp_path / "forked_helper.py").write_text(HELPER)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    started = ForkServer("server", "forked_helper", tmp_path / "server.log")
    yield started
    started.stop()


@pytest.mark.root
def test_each_forked_helper_has_its_own_channel_log_and_end(server, tmp_path):
    first, second, third = (server.fork(n, tmp_path / f"{n}.log", [0]) for n in "abc")
    for helper in (first, second, third):
        assert helper.receive() == {"pid": 1, "given": 1, "sockets": 1}
    with pytest.raises(TestbedError, match="The a stopped with status 1: last words"):
        first.ask("last words")
    second.stop()
    assert second.was_killed() and third.is_running()
    for helper in (first, third):
        helper.stop()


@pytest.mark.root
def test_forked_helpers_end_with_their_server(server, tmp_path):
    helper = server.fork("a", tmp_path / "a.log")
    helper.receive()
    os.kill(server.pid, signal.SIGKILL)
    with pytest.raises(TestbedError, match="The a was killed"):
        helper.receive()
    with pytest.raises(TestbedError, match="The server was killed"):
        server.fork("b", tmp_path / "b.log")
    helper.stop()


def test_waiting_works_on_a_descriptor_above_1023():
    linux.allow_open_files(2048)
    reader, writer = os.pipe()
    with select.epoll() as low, select.epoll.fromfd(fcntl.fcntl(low, fcntl.F_DUPFD, 1500)) as high:
        high.register(reader, select.EPOLLIN)
        started = time.monotonic()
        assert linux.ready(high, 0.05) == [] and time.monotonic() - started >= 0.05
        os.write(writer, b"x")
        assert linux.ready(high, None) == [reader]
    os.close(reader)
    os.close(writer)
