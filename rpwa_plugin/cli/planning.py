"""What the commands that plan have in common: their options, and how a plan is shown."""

from collections import defaultdict
from math import inf
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from rich.console import Console

    from rpwa_plugin.planning import Plan
    from rpwa_plugin.scenario.model import Scenario

_MAX_ROWS = 40


def _positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < inf:
        raise typer.BadParameter("Give a number above 0.")
    return value


Method = Annotated[str, typer.Option("--method", metavar="M", help="How to plan: rpwa-d.")]
TimeLimit = Annotated[
    float | None,
    typer.Option(
        "--time-limit",
        metavar="S",
        callback=_positive,
        help="Seconds that the method may search.  [default: 10]",
    ),
]


def print_plan(scenario: "Scenario", plan: "Plan", console: "Console") -> None:
    """The headline figures, each server with its apps, and the notes."""
    from rich.table import Table

    console.print(_headline(scenario, plan))
    apps = defaultdict(list)
    for app in plan.apps:
        apps[app.site].append(app)
    table = Table(box=None, pad_edge=False)
    for heading in ("site", "server", "GHz used", "apps (GHz)"):
        table.add_column(heading, overflow="fold")
    for server in plan.servers[:_MAX_ROWS]:
        used = f"{sum(app.cpu_ghz for app in apps[server.site]):.2f} of {server.cpu_ghz:g}"
        names = ", ".join(f"{app.name} ({app.cpu_ghz:.3g})" for app in apps[server.site])
        table.add_row(server.site, server.model, used, names)
    console.print(table)
    if len(plan.servers) > _MAX_ROWS:
        console.print(f"The plan's JSON lists the other {len(plan.servers) - _MAX_ROWS} servers.")
    for note in plan.notes:
        console.print(f"note: {note}", soft_wrap=True)


def _headline(scenario: "Scenario", plan: "Plan") -> str:
    from rpwa_plugin.planning.wording import counted, share

    figures = [f"cost {plan.cost:.10g}"]
    if plan.lower_bound is not None and plan.cost > 0:
        gap = 1 - plan.lower_bound / plan.cost
        figures.append(f"lower bound {plan.lower_bound:.6g}, gap {gap:.1%}")
    offered_rps = sum(scenario.demand_rps.values())
    figures.append(f"admits {share(plan.admitted_fraction)} of {offered_rps:.7g} requests/s")
    size = f"{counted(len(plan.apps), 'app')} on {counted(len(plan.servers), 'server')}"
    return (
        f"Plan by {plan.method} ({plan.status}, {plan.solve_seconds:.2f} s): "
        f"{', '.join(figures)}, {size}"
    )
