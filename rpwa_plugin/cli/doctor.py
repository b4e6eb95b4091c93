"""`rpwa doctor`."""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from rpwa_plugin.errors import TestbedError

_BACKENDS = {
    "netem": "Link delay: netem.",
    "delay-line": "Link delay: a delay line, as this kernel has no netem (module sch_netem).",
    "kernel": "Switches: the kernel datapath.",
    "userspace": "Switches: the userspace datapath, as this kernel has no module openvswitch.",
    "v1": "CPU quotas: cgroup v1.",
    "v2": "CPU quotas: cgroup v2.",
}


def doctor(
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Show what this machine has, and which back ends a run would use."""
    from rpwa_plugin.testbed import machine

    needs = list(machine.needs())
    ready = not any(need.cure for need in needs)
    backends = asdict(machine.probe_backends()) if ready else None
    if as_json:
        found = {"ready": ready, "needs": [need._asdict() for need in needs], "backends": backends}
        print(json.dumps(found, indent=2))
    else:
        for need in needs:
            print(f"missing  {need.name}. {need.cure}" if need.cure else f"ok       {need.name}")
        if backends:
            print("", *(_BACKENDS[name] for name in backends.values()), sep="\n")
            print(f"Cores: {machine.usable_cores():g}. This machine is ready for `rpwa run`.")
    if not ready:
        raise TestbedError(
            "`rpwa run` needs what is listed as missing. `rpwa plan` works as it is."
        )
