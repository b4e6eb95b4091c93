"""Networks of users, for test_attach.py: `attach_cases.py CASE` under tests/stock_mininet.sh."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytest
from mininet.link import Link
from mininet.net import Mininet
from mininet.node import OVSSwitch

from rpwa_plugin import InputError, Testbed, TestbedError
from rpwa_plugin.scenario import LinkDown, LinkUp

ROOT = Path(__file__).parents[2]
SWITCHES = ("s1", "s2", "s3")
ANY_VERSION = "OpenFlow10,OpenFlow13,OpenFlow14,OpenFlow15"
CHANGING = {"_uuid", "statistics", "status", "rstp_statistics", "rstp_status", "link_resets"}
CHANGING |= {"admin_state", "link_state", "is_connected", "role"}  # the database has these late
CHANGING |= {"mtu", "mac_in_use", "ifindex", "link_speed", "duplex"}  # and these, which ip shows


def sh(command: str) -> str:
    """The output of a command that must succeed."""
    return subprocess.run(command, shell=True, check=True, stdout=subprocess.PIPE, text=True).stdout


def ofctl(words: str, version: str = ANY_VERSION) -> str:
    """The output of ovs-ofctl, in the latest of these versions that the switch speaks."""
    return sh(f"ovs-ofctl --no-names -O {version} {words}")


def wait_for(condition: Callable[[], bool]) -> None:
    """Return once this holds."""
    give_up_at = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < give_up_at, "it never came to pass"
        time.sleep(0.05)


def triangle(*protocols: str, **options: Any) -> Mininet:
    """Three switches in a loop. Each has its host at port 1, and no frame is sent unasked."""
    sh("sysctl -q net.ipv6.conf.default.disable_ipv6=1")
    net = Mininet(switch=OVSSwitch, link=Link, controller=None)
    for number, versions in enumerate(protocols, start=1):
        switch = net.addSwitch(f"s{number}", datapath="user", protocols=versions, **options)
        host = net.addHost(f"h{number}")
        host.cmd("sysctl -q net.ipv6.conf.default.disable_ipv6=1")
        net.addLink(host, switch)
    for a, b in (("s1", "s2"), ("s2", "s3"), ("s3", "s1")):
        net.addLink(a, b)
    net.start()
    sh("sysctl -q net.ipv6.conf.s1.disable_ipv6=0")
    return net


def attach(net: Mininet) -> Testbed:
    """A testbed with the example's scenario."""
    return Testbed.attach(net, ROOT / "topologies/any-network.yaml", dilation=5)


def tables() -> set[str]:
    """The user's rules, with their counters, and groups, meters and TLVs."""
    lines = set()
    for name in SWITCHES:
        text = ofctl(f"dump-flows {name}") + ofctl(f"dump-tlv-map {name}")
        if sh(f"ovs-vsctl get Bridge {name} protocols") != "[OpenFlow10]\n":
            text += ofctl(f"dump-groups {name}") + ofctl(f"dump-meters {name}")
        text = re.sub(r"(duration|idle_age|hard_age)=\S+ ", "", text)
        lines |= {f"{name} {line}" for line in text.splitlines() if line and "xid=" not in line}
    return lines


def state() -> set[str]:
    """All that an attach might change, as lines."""
    lines = {re.sub(r"n_(packets|bytes)=\S+ ", "", line) for line in tables()}
    for table in ("Bridge", "Controller", "Port", "Interface", "QoS", "Mirror"):
        for record in filter(None, sh(f"ovs-vsctl list {table}").split("\n\n")):
            uuid, *rows = record.splitlines()
            lines |= {f"{uuid} {row}" for row in rows if row.split()[0] not in CHANGING}
    for name in SWITCHES:
        oldest = re.search(r"OpenFlow\d+", sh(f"ovs-vsctl get Bridge {name} protocols"))
        ports = ofctl(f"dump-ports-desc {name}", oldest[0])
        for port, bits in re.findall(r"\d\((.*)\): addr.*\n +config:(.*)", ports):
            lines |= {f"{port} {bit}" for bit in re.findall(r"NO_\w+", bits)}
        lines.add(name + ofctl(f"get-frags {name}"))
        lines.add(sh(f"sysctl net.ipv6.conf.{name}.disable_ipv6"))
    lines |= set(
        re.sub(r"NO-CARRIER,|,LOWER_UP|(state|qdisc) \w+", "", sh("ip -o link")).split("\n")
    )
    # The kernel gives a device a qdisc with handle 0 when it first comes up.
    lines |= {line for line in sh("tc qdisc show").splitlines() if " 0: " not in line}
    lines |= set(sh("tc class show dev s2-eth3; ethtool -k s1-eth2").splitlines())
    return lines | {str(path) for path in Path(tempfile.gettempdir()).glob("rpwa-restore-*")}


def assert_same(before: set[str], after: set[str]) -> None:
    """Show only the difference."""
    assert before == after, f"lost: {sorted(before - after)}\nnew: {sorted(after - before)}"


def furnish() -> None:
    """Give s1, which must speak OpenFlow 1.5, and the links a bit of everything."""
    for words in (
        "add-tlv-map s1 '{class=0xffff,type=0,len=4}->tun_metadata0'",
        "add-meter s1 meter=1,kbps,band=type=drop,rate=1000",
        "add-group s1 'group_id=2,type=select,selection_method=hash,fields(ip_src),"
        "bucket=bucket_id:7,output:1,bucket=bucket_id:9,output:2'",
        "add-group s1 group_id=1,type=all,bucket=group:2",
        "add-flow s1 cookie=7,priority=9,udp,idle_timeout=900,"
        "send_flow_rem,actions=meter:1,group:1",
        "add-flow s1 table=101,importance=3,hard_timeout=900,tun_metadata0=5,actions=drop",
        "add-flow s2 priority=60000,dl_type=0x1234,actions=drop",
        "set-frags s1 drop",
        "mod-port s1 2 no-packet-in",
    ):
        ofctl(words)
    sh(
        "ovs-vsctl set Port s1-eth2 trunks=0,5 external_ids:mine=1"
        " -- set Port s2-eth3 qos=@q -- --id=@q create QoS type=linux-htb"
        " other_config:max-rate=90000000 -- --id=@p get Port s1-eth2"
        " -- --id=@m create Mirror name=m select_src_port=@p output_vlan=9"
        " -- set Bridge s1 mirrors=@m"
    )
    sh("ip link set s1-eth2 mtu 1400; ethtool -K s1-eth2 tx off >/dev/null")
    sh("tc qdisc add dev s1-eth2 root handle 5: tbf rate 50mbit burst 15000 latency 9ms")


def everything_stays() -> None:
    """On secure switches of three versions, with changes that the user makes meanwhile."""
    net = triangle("OpenFlow14,OpenFlow15", "OpenFlow10", "OpenFlow13")
    furnish()
    sh("ovs-vsctl clear Interface s2-eth2 ofport_request")  # as after `switch.attach`
    ofctl("mod-port s2 2 no-flood")
    ofctl("add-flow s3 arp,actions=drop")
    net["h3"].cmd("ping -c 1 -W 0.1 10.0.0.9; ip neigh flush all")
    wait_for(lambda: "n_packets=0" not in ofctl("dump-flows s3 arp"))
    sh("ovs-vsctl add-port s1 tunnel -- set Interface tunnel type=internal")  # port 4
    sh("ip link set s3-eth3 down")
    before = state()
    with attach(net) as testbed:
        assert "NO_FLOOD" in ofctl("dump-ports-desc s2", "OpenFlow10")
        assert "UP" not in sh("ip -brief link show s3-eth3")
        with pytest.raises(InputError, match="attached already"), attach(net):
            pass
        for change in (LinkDown("s3", "s1"), LinkUp("s3", "s1"), LinkDown("s1", "s2")):
            testbed.apply(change)
    assert_same(before, state())
    assert "n_packets=0" not in ofctl("dump-flows s3 arp")

    def change(*, back: bool) -> None:
        ofctl("del-groups s3" if back else "add-group s3 group_id=4,type=all,bucket=output:1")
        ofctl("del-flows s3 tcp" if back else "add-flow s3 tcp,actions=group:4")
        ofctl(f"mod-port s3 2 {'forward' if back else 'no-forward'}")
        sh(f"ip link set s3-eth3 {'up' if back else 'down'}")
        sh(f"ovs-vsctl set Port s3-eth2 tag={'[]' if back else 7}")
        sh(f"ovs-vsctl set Bridge s2 protocols=OpenFlow10{'' if back else ',OpenFlow14'}")

    change(back=False)
    wanted = state()
    change(back=True)
    with attach(net):
        change(back=False)
    assert_same(wanted, state())


def loops() -> None:
    """Standalone switches that speak only OpenFlow 1.3: a bare loop, then one with STP and RSTP."""
    net = triangle(*["OpenFlow13"] * 3, failMode="standalone")
    for kinds in ((), ("stp", "stp", "rstp")):
        for name, kind in zip(SWITCHES, kinds, strict=False):
            sh(f"ovs-vsctl set Bridge {name} {kind}_enable=true")
        before = state()
        with attach(net) as testbed:
            assert not testbed.measure().dead_links()
            for host in net.hosts:
                host.cmd("ip neigh flush all")
            assert net.pingAll(timeout="20") == 0
            counts = re.findall(r"rx pkts=(\d+)", ofctl("dump-ports s1"))
            assert max(map(int, counts)) < 2000, "a storm"
        assert_same(before, state())


def own_controller() -> None:
    """A switch that is about to fail open is refused. Beside theirs, ours hears of a cut link."""
    net = triangle(*["OpenFlow13"] * 3)
    # Another bridge's management socket plays s1's controller. As it gives no orders, s1 would fail
    # open after three probe intervals.
    sh("ovs-vsctl add-br peer -- set Bridge peer datapath_type=netdev")
    targets = "unix:/run/openvswitch/peer.mgmt ptcp:6654:127.0.0.1"
    sh(f"ovs-vsctl --inactivity-probe=600000 set-controller s1 {targets}")
    sh("ovs-vsctl set-controller s2 tcp:127.0.0.1:9 -- set-fail-mode s1 standalone")
    sh("ovs-vsctl set Controller s2 max_backoff=3000 connection_mode=out-of-band")
    sh("ovs-vsctl set-fail-mode s2 standalone")
    with pytest.raises(InputError, match="s2 is standalone and can't reach"), attach(net):
        pass

    sh("ovs-vsctl set-fail-mode s2 secure")
    for name in SWITCHES:
        ofctl(f"add-group {name} group_id=1,type=all,bucket=output:1")
        ofctl(f"add-flow {name} table=102,priority=20,arp,actions=group:1")
    before = state()
    with attach(net) as testbed:
        testbed.deploy()
        routes = ofctl("dump-flows s1 table=102 --no-stats --sort")
        sh("ip link set s1-eth2 down; ip link set s1-eth3 down")  # the routes may use either
        wait_for(lambda: ofctl("dump-flows s1 table=102 --no-stats --sort") != routes)
        sh("ip link set s1-eth2 up; ip link set s1-eth3 up")
    assert_same(before, state())


@contextmanager
def tripping(tool: str, pattern: str, action: str, skip: int = 0) -> Iterator[None]:
    """Run `action` before one call of a tool: that which follows `skip` others that match."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        calls, wrapper = Path(folder, "calls"), Path(folder, tool)
        wrapper.write_text(
            f'#!/bin/sh\ncase "$*" in {pattern}) echo >>{calls}\n'
            f"if [ $(wc -l <{calls}) = {skip + 1} ]; then {action}; fi ;; esac\n"
            f'exec {shutil.which(tool)} "$@"\n'
        )
        wrapper.chmod(0o755)
        patch.setenv("PATH", folder, prepend=os.pathsep)
        yield


FAIL, CTRL_C = "echo on purpose >&2; exit 1", f"kill -INT {os.getpid()}"


def furnished_loop() -> Mininet:
    """A network on which an attach takes every step that it has."""
    net = triangle("OpenFlow15", "OpenFlow10", "OpenFlow13", failMode="standalone", stp=True)
    furnish()
    return net


def attach_cut_short() -> None:
    """By an error or by Ctrl-C."""
    net = furnished_loop()
    before = state()
    for tool, pattern, action, skip in (
        ("ip", "-batch*", FAIL, 1),
        ("ovs-ofctl", "*mod-port*[0-9]?flood", FAIL, 1),
        ("ovs-vsctl", "*add-port*", FAIL, 0),
        ("ip", "-batch*", CTRL_C, 0),
        ("ovs-vsctl", "*create?Controller*", CTRL_C, 0),
    ):
        expected = TestbedError if action == FAIL else KeyboardInterrupt
        with tripping(tool, pattern, action, skip), pytest.raises(expected), attach(net):
            pass
        assert_same(before, state())


def detach_cut_short() -> None:
    """Ctrl-C waits. After an error the other steps are taken, and a script does the rest."""
    net = furnished_loop()
    before = state()
    for pattern, skip in (("*del-port*", 0), ("*type=unplugged*", 1)):
        ctrl_c = tripping("ovs-vsctl", pattern, CTRL_C, skip)
        with ctrl_c, pytest.raises(KeyboardInterrupt), attach(net):
            pass
        assert_same(before, state())

    failure = tripping("ip", "*set*name?s1-eth2", FAIL)
    another = tripping("ovs-vsctl", "*del-port*", FAIL)
    with failure, another, pytest.raises(TestbedError, match="on purpose") as raised, attach(net):
        pass
    assert sh("ovs-vsctl get Bridge s3 stp_enable protocols") == "true\n[OpenFlow13]\n"
    script = re.search(r"`sudo sh (\S+)`", str(raised.value))[1]
    sh(f"sh {script} && rm {script}")
    assert_same(before, state())

    with attach(net):
        net.stop()
    assert "-eth" not in sh("ip link")


if __name__ == "__main__":
    globals()[sys.argv[1]]()
