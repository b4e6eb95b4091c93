"""Mininet with its hands tied: its own classes build the network, but none reaches the kernel.

So a script's subclasses, defaults and partial functions act exactly as they would in earnest.
"""

import subprocess
import sys
from collections.abc import Callable
from inspect import signature
from itertools import count
from typing import Any

from mininet import clean, cli, link, log, moduledeps, node, nodelib, term, util
from mininet.net import Mininet
from mininet.topo import Topo

import rpwa_plugin
from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.findings import MAX_LINKS, MAX_NODES
from rpwa_plugin.scenario.formats.dry_run.confinement import nothing, replace_methods
from rpwa_plugin.scenario.formats.dry_run.recording import Recording
from rpwa_plugin.scenario.formats.graph import MININET
from rpwa_plugin.scenario.formats.mininet_topos import limited


def install(recording: Recording) -> None:
    """Change Mininet for the rest of this process. Call `confinement.stop_commands` first."""
    log.lg.disabled = True
    _tie_functions(recording)
    _tie_nodes(recording)
    _tie_links(recording)
    _tie_network(recording)


def _tie_functions(recording: Recording) -> None:
    def run(*words: Any, **_: object) -> tuple[str, str, int]:
        caller: Any = sys._getframe(1)
        while caller.f_globals["__name__"] == util.__name__:
            caller = caller.f_back
        is_mininets_own = caller.f_globals["__name__"] in (node.__name__, nodelib.__name__)
        recording.command(words[0] if len(words) == 1 else words, is_read=not is_mininets_own)
        return "", "", 0

    def prompt(self: Any, mininet: Any = None, *_: object, **__: object) -> None:
        self.mn = mininet
        recording.start(mininet if isinstance(mininet, Mininet) else recording.network)
        recording.wait()

    def attach(*_: object, **__: object) -> None:
        recording.start(recording.network)
        recording.end()

    stand_ins: dict[Any, Any] = {
        util.errRun: run,
        util.numCores: lambda: 1,
        util.which: lambda name, **_: name,
        util.waitListening: lambda *_, **__: True,
        util.pmonitor: lambda *_, **__: iter(()),
        term.makeTerm: lambda *_, **__: [],
        **dict.fromkeys((util.makeIntfPair, util.ensureRoot, util.fixLimits), nothing),
        util.mountCgroups: nothing,
        **dict.fromkeys((moduledeps.pathCheck, moduledeps.moduleDeps, clean.cleanup), nothing),
    }
    for module in [each for name, each in sys.modules.items() if name.startswith("mininet.")]:
        for name, value in vars(module).items():
            if callable(value) and value in stand_ins:
                setattr(module, name, stand_ins[value])
    replace_methods(clean.Cleanup, cleanup=staticmethod(nothing))
    replace_methods(cli.CLI, __init__=prompt, run=nothing, cmdloop=nothing)
    vars(rpwa_plugin).update(Testbed=attach)  # a script that starts a testbed of its own


def _tie_nodes(recording: Recording) -> None:
    process: Any = subprocess.Popen

    def start_shell(self: Any, *_: object, **__: object) -> None:
        self.shell = process(node=self)
        self.pid = self.lastPid = self.shell.pid

    def send(self: Any, *words: Any, **_: object) -> None:
        recording.command(words[0] if len(words) == 1 else words, self)

    def popen(self: Any, *words: Any, **options: Any) -> Any:
        return process(words[0] if len(words) == 1 else words, node=self, **options)

    def start_switch(self: Any, *_: object, **__: object) -> None:
        owners = [net for net in recording.networks if net.nameToNode.get(self.name) is self]
        if owners:
            recording.start(owners[-1])
        _reapply(self)

    def silence(*_: object, **__: object) -> str:
        return ""

    replace_methods(
        node.Node,
        checkSetup=staticmethod(nothing),
        startShell=start_shell,
        sendCmd=send,
        popen=popen,
        **dict.fromkeys(("monitor", "waitOutput", "read", "readline"), silence),
        **dict.fromkeys(("write", "terminate", "cleanup", "waitReadable"), nothing),
    )
    replace_methods(
        node.CPULimitedHost,
        popen=popen,
        **dict.fromkeys(("setCPUFrac", "setCPUs", "cgroupSet", "cgroupGet"), nothing),
    )
    replace_methods(node.Switch, defaultDpid=_tolerant(node.Switch.defaultDpid, "0" * 16))
    replace_methods(node.OVSSwitch, OVSVersion="3.1")
    for switch in (node.OVSSwitch, node.UserSwitch, node.IVSSwitch, nodelib.LinuxBridge):
        replace_methods(switch, start=start_switch, stop=nothing, connected=lambda _: True)
    replace_methods(node.Controller, checkListening=nothing)
    replace_methods(nodelib.NAT, config=node.Node.config, terminate=nothing)


def _tolerant(function: Callable[..., Any], otherwise: object = None) -> Callable[..., Any]:
    def tolerant(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except (Exception, SystemExit):
            return otherwise

    return tolerant


def _reapply(switch: Any) -> None:
    """A switch that starts gives its interfaces their first options again."""
    for intf in switch.intfList():
        if isinstance(intf, link.TCIntf):
            intf.config(**intf.params)


def _tie_links(recording: Recording) -> None:
    make_link = limited(link.Link.__init__, MAX_LINKS, "links")

    def record(self: Any, *arguments: Any, **options: Any) -> None:
        make_link(self, *arguments, **options)
        recording.may_change(self.intf1.node)
        recording.may_change(self.intf2.node)
        recording.links.append(self)

    def config(
        self: Any,
        bw: Any = None,
        delay: Any = None,
        jitter: Any = None,
        loss: Any = None,
        **more: Any,
    ) -> dict[str, object]:
        """As in Mininet, new options replace all the old ones, and no options change nothing."""
        given = {"bw": bw, "delay": delay, "jitter": jitter, "loss": loss}
        options = {key: given[key] for key in MININET.options if given.get(key) is not None}
        is_new = not hasattr(self.link, "intf2")
        if is_new or bw is not None or delay or loss or more.get("max_queue_size") is not None:
            recording.shape(self, options)
        return link.Intf.config(self, **more)

    replace_methods(link.Link, __init__=record)
    replace_methods(link.TCIntf, config=config)
    replace_methods(link.OVSIntf, ifconfig=lambda *_: "")


def _tie_network(recording: Recording) -> None:
    make_net, make_topo, macs = Mininet.__init__, Topo.__init__, count(2 << 40)
    known = signature(make_net).parameters

    def record_net(self: Any, *arguments: Any, **options: Any) -> None:
        self.aps, self.stations, self.radios = [], [], []
        recording.networks.append(self)
        make_net(self, *arguments, **{key: options[key] for key in options if key in known})

    def record_topo(self: Any, *arguments: Any, **options: Any) -> None:
        recording.topos.append(self)
        make_topo(self, *arguments, **options)

    def adding(add: Callable[..., Any], plain: type, kind: str) -> Callable[..., Any]:
        """A class of node that needs what only a real network has gives way to a plain one."""

        def add_node(self: Any, name: str, cls: Any = None, **options: Any) -> Any:
            def make(name: str, **options: Any) -> Any:
                made = _tolerant(cls or getattr(self, kind))(name, **options)
                if isinstance(made, node.Node):
                    return made
                recording.is_partial = True
                return plain(name, **options)

            return add(self, name, make, **options)

        return limited(add_node, MAX_NODES, "nodes")

    def add_controller(self: Any, name: Any = "c0", *_: object, **options: Any) -> Any:
        if not isinstance(name, node.Controller):
            name = node.RemoteController(str(name), port=6653)
        self.controllers.append(name)
        self.nameToNode[name.name] = name
        return name

    def configure_hosts(self: Any) -> None:
        for host in [*self.hosts, *self.stations]:
            try:
                host.configDefault(**({} if host.intfs else {"ip": None, "mac": None}))
            except InputError:
                raise
            except (Exception, SystemExit):
                recording.is_partial = True

    def start(self: Any) -> None:
        if not self.built:
            self.build()
        recording.start(self)
        for switch in self.switches:  # their own ways to start would wait for a daemon
            recording.is_partial |= getattr(switch, "start", start).__module__ != __name__
            _reapply(switch)

    def set_status(self: Any, a: str, b: str, status: str) -> None:
        if status == "down" and not recording.is_settled:
            recording.warn(f"the script takes the link {a} - {b} down, but it is read as up")

    def measuring(result: object) -> Callable[..., object]:
        def measure(*_: object, **__: object) -> object:
            recording.wait()
            return result

        return measure

    replace_methods(Topo, __init__=record_topo)
    replace_methods(
        Mininet,
        __init__=record_net,
        addHost=adding(Mininet.addHost, node.Host, "host"),
        addSwitch=adding(Mininet.addSwitch, node.OVSSwitch, "switch"),
        addController=add_controller,
        configHosts=configure_hosts,
        start=start,
        configLinkStatus=set_status,
        randMac=staticmethod(lambda: util.macColonHex(next(macs))),
        waitConnected=lambda *_, **__: True,
        iperf=measuring(["1 Mbits/sec"] * 2),
        **dict.fromkeys(("ping", "stop"), measuring(0.0)),
        **dict.fromkeys(("pingFull", "monitor", "runCpuLimitTest"), measuring(())),
        **dict.fromkeys(("staticArp", "startTerms", "configureControlNetwork"), nothing),
    )
