"""A release's API as its docs give it. `describe` gives the content of its api.json.

The docs name members of classes that have no public name, such as a `Problem`'s `budget`. So
members are looked up on objects that a program gets, and their classes may move.
"""

import importlib
import inspect
from dataclasses import replace
from pathlib import Path

import typer

from tests.released.api import ALSO, MODULES, arguments, find, flags
from tests.results.ideal_runs import ideal_run

_ROW = "ap type app deadline_ms percentile predicted_ms long_run"
MEMBERS = {
    "problem": "scenario delays_ms index delay_ms models_at rates_rps cpu_needed_ghz servers "
    "max_cost solver split seed budget",
    "budget": "spent spend seconds_left report",
    "progress": "cost admitted_fraction lower_bound",
    "solution": "servers apps optimal lower_bound notes",
    "instance": "type site cpu_ghz admitted_rps",
    "scenario": "topology access_points sites places types servers server_cost demand_rps "
    "events warnings",
    "server model": "name cpu_ghz count sites",
    "event": "at_ms change",
    "plan": "method status cost lower_bound admitted_fraction solve_seconds servers apps "
    "assignments notes headroom_percent split failover max_servers max_cost",
    "failover": "apps assignments",
    "fault": "kind message",
    "testbed": "attach measure plan deploy bench apply client host service scenario net dilation",
    "delays": "links measured_ms path_ms dead_links",
    "results": "types loads apps events samples plan plans warnings notes "
    "emulation_error_percent trusted passed summary save",
    "row": f"{_ROW} measured_ms low_ms high_ms mean_ms p95_ms p99_ms sent admitted rejected lost "
    "verdict",
    "sample": "ap type app sent_ms latency_ms cycles outcome",
    "outcome": "at_ms text detect_ms recover_ms lost outcome",
    "usage": "name site cpu_ghz quota_cores used_percent throttled_percent "
    "measured_cycles_per_request waiting_ms",
    "simulated": "types loads notes seed plan passed summary",
    "simulated row": _ROW,
    "long run": "ms low_ms high_ms verdict",
}


def objects():
    """One of each kind in MEMBERS."""
    from rpwa_plugin import Testbed, planning, simulate
    from rpwa_plugin.results.record import AppUsage
    from rpwa_plugin.results.results import evaluate
    from rpwa_plugin.scenario import load_scenario

    folder, found = Path(__file__).parent / "561d0e4", {}

    def own_method(problem):
        found.update(problem=problem, budget=problem.budget, progress=planning.Progress(cost=4))
        problem.budget.report(found["progress"])
        rates_rps = {"a": 100, "b": 100}
        cpu_ghz = problem.cpu_needed_ghz("cam", "a", rates_rps)
        found["instance"] = planning.Instance("cam", "a", cpu_ghz, admitted_rps=rates_rps)
        found["solution"] = planning.Solution({"a": "edge"}, [found["instance"]])
        return found["solution"]

    scenario = load_scenario(folder / "hub.yaml")
    plan = planning.make_plan(scenario, own_method)
    record = ideal_run(replace(scenario, access_points=scenario.places), plan)
    results, simulated = evaluate(record, simulate=False), simulate(scenario, plan)
    return found | {
        "scenario": scenario,
        "server model": scenario.servers["big"],
        "event": scenario.events[0],
        "plan": plan,
        "failover": planning.read_plan(folder / "plans/failover.json").failover["a"],
        "fault": planning.verify_plan(scenario, replace(plan, cost=1))[0],
        "testbed": Testbed(scenario),
        "delays": record.delays,
        "results": results,
        "row": results.types[0],
        "sample": results.samples[0],
        "outcome": results.events[0],
        "usage": AppUsage(*[0] * len(inspect.signature(AppUsage).parameters)),
        "simulated": simulated,
        "simulated row": simulated.types[0],
        "long run": simulated.types[0].long_run,
    }


def member_arguments(owner, name):
    """A method's, or None for a value. A property is not asked, as it may need a live testbed."""
    if isinstance(getattr(type(owner), name, None), property):
        return None
    member = getattr(owner, name)
    return arguments(member) if inspect.ismethod(member) else None


def commands(where):
    app = find("rpwa_plugin.cli:app")
    if where == "prompt":
        app = find("rpwa_plugin.cli.mn.prompt:Prompt")(None)._verbs
    return typer.main.get_command(app).commands


def describe():
    names = [*ALSO, "rpwa_plugin.steering.app:RpwaSteering.route"]
    for module in (f"rpwa_plugin{suffix}" for suffix in MODULES):
        names += [f"{module}:{name}" for name in importlib.import_module(module).__all__]
    owners = objects()
    return {
        "names": {name: arguments(find(name)) for name in names},
        "members": {
            f"{kind}.{name}": member_arguments(owners[kind], name)
            for kind, members in MEMBERS.items()
            for name in members.split()
        },
        "methods": list(find("rpwa_plugin.planning:METHODS")),
        **{
            where: {verb: flags(command) for verb, command in commands(where).items()}
            for where in ("flags", "prompt")
        },
    }
