"""A user's own program as the app."""

import grp
import os
import pwd
import shutil
import subprocess
import sys

import pytest

from rpwa_plugin import Testbed, TestbedError
from rpwa_plugin.planning import App, Assignment, Plan, Server
from tests.rigs import ROOT, RPWA, ring

pytestmark = pytest.mark.root

FETCH = """
import sys, urllib.request as web
print(web.build_opener(web.ProxyHandler({})).open(sys.argv[1]).read().decode())
"""
ECHO = """
import os, socket
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.bind(("", int(os.environ["RPWA_PORT"])))
while True:
    data, client = sock.recvfrom(100)
    sock.sendto(data + os.environ["RPWA_APP"].encode(), client)
"""
ASK = """
import socket, sys
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.settimeout(20)
sock.connect((sys.argv[1], int(sys.argv[2])))
sock.send(b"I am ")
print(sock.recv(100).decode())
"""


def test_an_unmodified_http_server_is_reached_at_one_address_from_two_aps(tmp_path):
    shutil.copy(ROOT / "topologies/own-app.yaml", tmp_path)
    (tmp_path / "index.html").write_text("hello")
    tmp_path.chmod(0o755)
    with Testbed(tmp_path / "own-app.yaml", dilation=1, logs=tmp_path / "logs") as testbed:
        plan = testbed.deploy(testbed.plan("delay-aware"))
        address, port = testbed.service("web")
        for ap in ("east", "west"):
            command = [sys.executable, "-c", FETCH, f"http://{address}:{port}/?from={ap}"]
            assert "hello" in testbed.client(ap).pexec(command)[0]
        results = testbed.bench(40)

        # The AP's switch refuses the connections that the plan has no room for.
        apps = (App("web-1", "web", "east", 0.5),)
        loads = (
            Assignment("east", "web", "web-1", 10, 5, None),
            Assignment("west", "web", None, 10, 0, None),
        )
        servers = (Server("east", "edge", 0.5),)
        testbed.deploy(Plan("given", "feasible", 0.5, None, 0.25, 0, servers, apps, loads))
        thinned = testbed.bench(60)

    assert {app.site for app in plan.apps} == {"east", "west"}
    logs = [path.read_text() for path in (tmp_path / "logs").glob("app*.log")]
    seen = sorted(("from=east" in log, "from=west" in log) for log in logs)
    assert seen == [(False, True), (True, False)]
    assert [sample.outcome for sample in results.samples] == ["ok"] * 40
    outcomes = {(sample.ap, sample.outcome) for sample in thinned.samples}
    assert outcomes == {("east", "ok"), ("east", "rejected"), ("west", "rejected")}


def test_a_udp_app_answers_a_users_own_client(tmp_path):
    own = {"command": [sys.executable, "-c", ECHO], "port": 53, "protocol": "udp"}
    with Testbed(ring(tmp_path, kind=own), dilation=1) as testbed:
        testbed.deploy()
        command = [sys.executable, "-c", ASK, *map(str, testbed.service("web"))]
        assert testbed.client("c").pexec(command)[0] == "I am web-1\n"


def test_an_app_that_fails_to_start_is_named_with_its_last_words(tmp_path):
    own = {"command": "sh -c 'echo no licence; echo bye; exit 7'", "port": 80, "protocol": "tcp"}
    with (
        Testbed(ring(tmp_path, kind=own), dilation=1, logs=tmp_path / "logs") as testbed,
        pytest.raises(TestbedError, match=r"'web-1' stopped with status 7: no licence \| bye"),
    ):
        testbed.deploy()


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        ("{} -m http.server 80 &", "went into the background. Have it stay in the foreground"),
        ("exec {} -m http.server -b 127.0.0.2 80", r"localhost only \(127.0.0.2\).* on 0.0.0.0"),
        ("kill -SEGV $$", r"killed \(Segmentation fault\)"),
    ],
)
def test_a_command_that_no_client_could_reach_is_told_why(tmp_path, script, reason):
    command = ["/bin/sh", "-c", script.format(os.path.realpath(sys.executable))]
    own = {"command": [sys.executable, "-c", f"import os; os.execv('/bin/sh', {command})"]}
    path = ring(tmp_path, kind=own | {"port": 80, "protocol": "http"})
    with (
        Testbed(path, dilation=1, logs=tmp_path / "logs") as testbed,
        pytest.raises(TestbedError, match=reason),
    ):
        testbed.deploy()


WHO = """
import http.server as web, os, pathlib
pathlib.Path.home().joinpath("note").write_text("")
print("I am", os.getuid(), sorted(os.getgroups()), *map(os.getenv, ("USER", "LOGNAME", "MODE")))
web.test(web.SimpleHTTPRequestHandler, port=80, bind="0.0.0.0")
"""


@pytest.mark.parametrize("name", ["nobody", "daemon"])
def test_an_app_has_its_users_groups_a_home_and_the_environment(tmp_path, monkeypatch, name):
    user, spare = pwd.getpwnam(name), max(group.gr_gid for group in grp.getgrall()) + 1
    for variable, number in (("SUDO_UID", user.pw_uid), ("SUDO_GID", user.pw_gid)):
        monkeypatch.setenv(variable, str(number if name == "daemon" else 0))
    (groups := tmp_path / "group").write_text(f"lab:x:{spare}:{name}\n")
    own = {"command": [sys.executable, "-uc", WHO], "port": 80, "protocol": "http"}
    path = ring(tmp_path, kind=own | {"env": {"MODE": "a b"}})
    inside = ["sh", "-c", 'mount --bind "$0" /etc/group && exec "$@"', groups]
    run = ["run", path, "-o", tmp_path / "run", "--requests=5", "--dilation=1", "--no-report"]
    subprocess.run(["unshare", "--mount", *inside, *RPWA, *run], check=True)
    log = (tmp_path / "run/logs/app1.log").read_text()
    assert f"I am {user.pw_uid} {sorted([user.pw_gid, spare])} {name} {name} a b" in log
    assert "198.18.0." in log  # it sees the clients' own addresses
