"""What `mn --custom` installs.

The hooks go on Mininet's classes, not into mn's globals: a user's own custom file that imports
`CLI` or `Mininet` would put the plain ones back.
"""

import atexit
import functools
import sys
import traceback
from collections.abc import Callable
from typing import Any

from mininet.cli import CLI
from mininet.link import TCIntf
from mininet.net import Mininet
from mininet.node import OVSSwitch

from rpwa_plugin.cli.mn.prompt import HELP, Prompt
from rpwa_plugin.cli.output import exit_status_of, warn
from rpwa_plugin.errors import TestbedError
from rpwa_plugin.system import linux
from rpwa_plugin.testbed.hosts import finish_checksums
from rpwa_plugin.testbed.machine import Backends, probe_backends

_prompts: dict[Mininet, Prompt] = {}


def install() -> dict[str, Callable[..., None]]:
    """Add the prompt's command, make mn work on this kernel, and return mn's new test."""
    if not hasattr(CLI, "do_rpwa"):
        CLI.do_rpwa = _do_rpwa
        CLI.help_rpwa = lambda _: print(HELP)
        _wrap(OVSSwitch, "__init__", _switch_for_this_kernel)
        _wrap(Mininet, "start", _start)
        _wrap(Mininet, "stop", _stop)
        TCIntf.delayCmds = staticmethod(functools.partial(_delay_commands, TCIntf.delayCmds))
    return {"rpwa": _test}


def _wrap(cls: type, name: str, wrapper: Callable[..., Any]) -> None:
    original = getattr(cls, name)
    setattr(cls, name, lambda *args, **kwargs: wrapper(original, *args, **kwargs))


@functools.cache
def _backends() -> Backends:
    try:
        return probe_backends()
    except TestbedError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)


def _switch_for_this_kernel(init: Any, switch: OVSSwitch, *args: Any, **kwargs: Any) -> None:
    init(switch, *args, **kwargs)
    if _backends().datapath == "userspace":
        switch.datapath = "user"


def _delay_commands(original: Any, parent: str, **options: Any) -> tuple[list[str], str]:
    if _backends().delay == "netem":
        return original(parent=parent, **options)
    if any(options.values()):
        _say_there_is_no_netem()
    return [], parent


@functools.cache
def _say_there_is_no_netem() -> None:
    warn(
        "This kernel has no netem. Links between switches get their delay and loss while rpwa "
        "runs on them. Links to hosts get none."
    )


def _start(start: Any, net: Mininet) -> None:
    start(net)
    if any(getattr(switch, "datapath", None) == "user" for switch in net.switches):
        for host in net.hosts:
            with linux.network_of(host.pid):
                for name in host.intfNames():
                    finish_checksums(name)


def _stop(stop: Any, net: Mininet) -> None:
    if prompt := _prompts.pop(net, None):
        exit_status_of(prompt.detach)
    stop(net)


def _prompt_of(net: Mininet) -> Prompt:
    if net not in _prompts:
        _prompts[net] = Prompt(net)
        atexit.register(_prompts[net].detach)
    return _prompts[net]


def _guarded(command: Callable[[], int | None]) -> int:
    """No exception may reach mn, which would kill processes by name and delete every bridge."""
    try:
        return exit_status_of(command)
    except Exception:
        traceback.print_exc()
        return TestbedError.exit_status


def _do_rpwa(cli: CLI, line: str) -> None:
    _guarded(lambda: _prompt_of(cli.mn).obey(line))


def _test(net: Mininet, *arguments: object, **options: object) -> None:
    """`--test rpwa,FILE,requests=500` is `rpwa run FILE --requests 500` at the prompt."""
    words = [str(word) for word in arguments]
    words = words[:1] + [f"--{flag}" for flag in words[1:]]
    words += [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    prompt = _prompt_of(net)
    status = _guarded(lambda: prompt.obey(["run", *words]))
    status = _guarded(prompt.detach) or status
    if status:  # mn ignores what a test returns
        net.stop()
        sys.exit(status)
