"""What the prompt shows of a running testbed."""

from rpwa_plugin.errors import InputError
from rpwa_plugin.experiment.stages import Stages
from rpwa_plugin.results.table import aligned
from rpwa_plugin.steering.rules import COOKIE, COOKIE_MASK
from rpwa_plugin.testbed import ovs
from rpwa_plugin.testbed.deployment import service_of


def status_text(stages: Stages) -> str:
    """Mininet's names for things, beside the user's."""
    rig, scenario = stages.rig, stages.scenario
    rows = [("node", "is", "address")]
    for name, switch in rig.network.switches.items():
        if switch.name != name:
            rows.append((switch.name, f"switch {name}", ""))
    rows += [(c.host.name, f"client at {ap}", c.host.IP()) for ap, c in rig.clients.items()]
    if deployment := rig.deployment:
        for site, server in deployment.servers.items():
            rows.append((server.host.name, f"server at {site}", server.host.IP()))
        for container in deployment.containers.values():
            app, host = container.app, container.host
            state = "running" if container.process.is_running() else "down"
            what = f"{app.name} at {app.site}, {app.cpu_ghz:.3g} GHz, {state}"
            rows.append((host.name, what, host.IP()))
    for name in scenario.types:
        address, port = service_of(scenario, name)
        rows.append(("", f"service {name}", f"{address}:{port}"))
    stage = "deployed" if deployment else "planned" if stages.last_plan else None
    stage = stage or ("measured" if stages.delays else "not measured yet")
    ending = f"State: {stage}. Everything takes {rig.dilation:g} times as long as in the model."
    return "\n".join([*aligned(rows, set(rows[0])), ending])


def flows_text(stages: Stages, only: str | None) -> str:
    switches = stages.rig.network.switches
    chosen = [n for n in switches if n == only] or [
        name for name, switch in switches.items() if only in (None, switch.name)
    ]
    if not chosen:
        raise InputError(f"There is no switch {only!r}. `rpwa status` lists them.")
    lines = []
    for name in chosen:
        lines.append(f"{name}:")
        flows = ovs.dump_flows(switches[name].name, f"cookie={COOKIE:#x}/{COOKIE_MASK:#x}")
        lines += [f"  {flow[flow.index('table=') :]}" for flow in flows]
    return "\n".join(lines)
