"""A run's report.html, section by section."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from markupsafe import Markup
from matplotlib.figure import Figure

from rpwa_plugin.files import write_atomically
from rpwa_plugin.report import charts, page, tables
from rpwa_plugin.report.figures import save_figure
from rpwa_plugin.report.map_layout import is_geographic, least_delay_routes
from rpwa_plugin.report.network_map import map_figure
from rpwa_plugin.report.run_folder import Run, read_run
from rpwa_plugin.results.rejections import clearly_more
from rpwa_plugin.results.rows import MET, MISSED, TOO_CLOSE, TOO_FEW, TURNED_AWAY, Row
from rpwa_plugin.wording import counted, listing, share

_FILES = ("scenario.yaml", "plan.json", "delays.csv", "samples.csv", "summary.json")
_MEANINGS = {
    MISSED: "“Missed” means that a load was shown to be late, lost too many requests, or had "
    "clearly more turned away than the first plan said.",
    TOO_CLOSE: "“Too close” means that the interval holds the deadline.",
    TOO_FEW: "“Too few” means that the run was too short for an interval. Queues start empty, so "
    "a short run can measure much less than the prediction.",
}
_LONG_RUN = (
    "The long run is not measured: it is a simulation of the plan's queues, fed with the network "
    "times and app speeds that this run measured."
)


def write_run_report(folder: Path) -> Path:
    """Write report.html and the figures, and return the page's path."""
    run = read_run(folder)
    sections = {
        "Map": _map,
        "Latency": _latency,
        "Link delays": _delays,
        "CPU": _cpu,
        "Timeline": _timeline,
        "To repeat the run": _repeat,
    }
    html = page.page(
        f"rpwa run: {folder.resolve().name}",
        *_top(run),
        page.contents(sections),
        *(page.section(heading, *parts(run)) for heading, parts in sections.items()),
    )
    write_atomically(folder / "report.html", html)
    return folder / "report.html"


def _shown(run: Run, figure: Figure | None, name: str, caption: str, absent: str = "") -> Markup:
    """Save a figure and give its HTML. In place of none comes the sentence `absent`."""
    if figure is None:
        for kind in ("svg", "pdf"):  # an earlier run's figure must not pass for this one's
            with suppress(OSError):
                (run.folder / "figures" / f"{name}.{kind}").unlink()
        return page.paragraph(absent) if absent else Markup()
    return page.figure(save_figure(figure, run.folder / "figures", name), name, caption)


def _top(run: Run) -> Iterator[str]:
    summary = run.summary
    yield headline(run)
    yield tables.latencies(summary.types)
    verdicts = {row.verdict for row in (*summary.types, *summary.loads)}
    sent_ms = [request.sent_ms for of_type in run.requests.values() for request in of_type]
    remarks = [
        f"Requests sent: {len(sent_ms):,}, in {max(sent_ms, default=0):,.0f} ms of model time.",
        "Latencies are in model ms, without the warm-up. Predicted, measured and the interval are "
        "for what the deadline is on.",
        *(text for verdict, text in _MEANINGS.items() if verdict in verdicts),
    ]
    met = {row.type for row in summary.types if row.verdict == MET}
    if count := sum(x.type in met and x.verdict in (TOO_CLOSE, TOO_FEW) for x in summary.loads):
        remarks.append(
            f"“Met” is for a type's requests together, and leaves {counted(count, 'load')} "
            "undecided."
        )
    if any(row.long_run for row in summary.loads):
        remarks.append(_LONG_RUN)
    if len(summary.phases) > 1:
        remarks.append(
            f"These rows span {len(summary.phases)} stretches between changes, which the timeline "
            "shows apart."
        )
    yield page.paragraph(page.tag("small", " ".join(remarks)))
    yield page.bullets([*run.plan.notes, *summary.notes])


def _map(run: Run) -> Iterator[str]:
    caption = "The first plan" if len(run.summary.plans) > 1 or run.summary.events else "The plan"
    caption += f", by {run.plan.method}. Access points and routes have their server's colour. "
    if is_geographic(run.scenario.topology):
        caption += "Switches stand at their coordinates."
    else:
        caption += "A link's length says nothing about its delay."
    routes = run.summary.routes
    if routes is None:
        links = ((a, b, ms) for a, b, _, ms in run.delays if ms is not None)
        routes = least_delay_routes(run.scenario, run.plan, links)
        caption += " The run recorded no routes, so these are the paths of least measured delay."
    if run.summary.forwarding == "app":
        caption += " Your app chose the routes. Those of requests are drawn."
    if unknown := sum(route.switches is None for route in routes):
        caption += f" The route is unknown for {counted(unknown, 'load')}."
    yield _shown(run, map_figure(run.scenario, run.plan, routes), "map", caption)
    yield tables.servers(run.plan)


def _latency(run: Run) -> Iterator[str]:
    summary = run.summary
    caption = (
        "All answered requests, warm-up included, against queues in their steady state. A deadline "
        "bounds the mean or a percentile, so single requests may take longer."
    )
    yield _shown(run, charts.latency_figure(run), "latency", caption, "No request was answered.")
    caption = "Each point is one access point's load of one type, with its 95% interval if known"
    caption += ", before the first change." if len(summary.phases) > 1 else "."
    loads = summary.phases[0].loads if len(summary.phases) > 1 else summary.loads
    if any(row.long_run for row in loads):
        caption += f" {_LONG_RUN}"
    yield _shown(run, charts.loads_figure(loads), "loads", caption)
    yield tables.folded_if_long(len(summary.loads), "loads", tables.latencies(summary.loads))


def _delays(run: Run) -> Iterator[str]:
    caption = "Each link's one-way delay in model time, as probed before the load."
    yield _shown(run, charts.delays_figure(run.delays), "delays", caption, "No link was measured.")
    yield tables.delays(
        run.delays, "on no route" if run.summary.forwarding == "app" else "no answer"
    )


def _cpu(run: Run) -> Iterator[str]:
    caption = "Each app's use of its container's CPU quota while under load."
    apps = run.summary.apps
    yield _shown(run, charts.cpu_figure(apps), "cpu", caption, "No app's CPU use was measured.")
    yield tables.usage(apps)


def _timeline(run: Run) -> Iterator[str]:
    summary = run.summary
    caption = "Every request, at the time it was sent. Those with no answer are along the top."
    yield _shown(run, charts.timeline_figure(run), "timeline", caption, "No request was sent.")
    yield tables.events(summary.events)
    yield tables.moments(summary.timeline)
    yield tables.plans(summary.plans)
    if len(summary.phases) > 1:
        yield page.tag("h3", "Between the changes")
        yield tables.phases(summary.phases)


def _repeat(run: Run) -> Iterator[str]:
    summary = run.summary
    words = ["rpwa", "run", "scenario.yaml", "--plan", "plan.json", "--seed", str(summary.seed)]
    words += ["--dilation", f"{summary.dilation:.15g}"]
    if summary.requests is not None:
        words += ["--requests", str(summary.requests)]
    if summary.duration_s is not None:
        words += ["--duration", f"{summary.duration_s!r}s"]
    if summary.replan is False:
        words.append("--no-replan")
    if summary.forwarding == "app":
        words += ["--forwarding", "app"]
    yield page.paragraph("In this folder, as root, this offers the same load to the same plan:")
    yield page.tag("pre", shlex.join(words))
    if summary.command:
        own = any(word.startswith(("--app", "--controller")) for word in summary.command)
        advice = (
            " Add its options for the controller, such as --app, to the line above." if own else ""
        )
        yield page.paragraph(f"This command started the run.{advice}")
        yield page.tag("pre", shlex.join(summary.command))
    settings = {
        "method": f"{run.plan.method} ({run.plan.status})",
        "back\N{NO-BREAK SPACE}ends": ", ".join(
            f"{part}: {name}" for part, name in summary.backends.items()
        ),
        "versions": ", ".join(f"{name} {number}" for name, number in summary.versions.items()),
        "files": Markup(", ").join(page.link(name, name) for name in _FILES),
    }
    yield page.table(("setting", "value"), settings.items(), left={"setting", "value"})
    scenario = (run.folder / "scenario.yaml").read_text(encoding="utf-8-sig", errors="replace")
    yield page.folded("The scenario", page.tag("pre", scenario))


def headline(run: Run) -> Markup:
    """The cards at the top: what a reader must know before any figure."""
    summary, plan = run.summary, run.plan
    error = summary.emulation_error_percent
    stated = "unknown" if error is None else f"{error:.2f}%"
    bought = f"{counted(len(plan.servers), 'server')} and {counted(len(plan.apps), 'app')}"
    trusted = page.span("Yes", "good") if summary.trusted else page.span("No", "bad")
    measured = {row.type: row.verdict for row in summary.types}
    facts = page.facts(
        ("Deadlines", *_deadlines(run, measured)),
        *_long_run_card(run),
        ("Cost", f"{plan.cost:,.8g}", bought),
        ("Admitted load", *_admitted(run)),
        ("Can be trusted", trusted, f"emulation error {stated} at dilation {summary.dilation:g}"),
    )
    warning = page.paragraph(page.tag("strong", "Do not trust this run's numbers."))
    alert = page.alert(warning, page.bullets(summary.warnings))
    return page.joined([facts, "" if summary.trusted else alert, _long_run_alert(summary.loads)])


def _admitted(run: Run) -> tuple[str, str]:
    """The last plan's share of the load, unless the run's own count belies it."""
    summary, first = run.summary, run.plan.admitted_fraction
    last = summary.plans[-1].admitted_fraction if summary.plans else first
    sent, rejected = (sum(getattr(x, n) for x in summary.types) for n in ("sent", "rejected"))
    if rejected and (last == 1 or clearly_more(rejected, sent, 1 - last)):
        missed = any(row.verdict == MISSED and row.rejected for row in summary.types)
        counted_share = page.span(share(1 - rejected / sent), "bad" if missed else "")
        return counted_share, f"of the {sent:,} requests sent; the first plan said {share(first)}"
    of = f"of {sum(load.offered_rps for load in run.plan.assignments):,.6g} requests/s"
    if share(last) != share(first):
        of = f"by the last plan; at first {share(first)} {of}"
    elif len(summary.plans) > 1:
        of = "by the first plan and by the last"
    return share(last), of


def _long_run_card(run: Run) -> Iterator[tuple[str, str, str]]:
    types = run.summary.types
    if any(row.long_run for row in types):
        verdicts = {x.type: TURNED_AWAY if x.verdict == TURNED_AWAY else "unknown" for x in types}
        verdicts |= {x.type: x.long_run.verdict for x in types if x.long_run}
        yield "Long run (simulated)", *_deadlines(run, verdicts)


def _long_run_alert(loads: Sequence[Row]) -> Markup:
    """Name the loads that miss, since their type's figure may be within its deadline."""
    missed = [f"{x.type} at {x.ap}" for x in loads if x.long_run and x.long_run.verdict == MISSED]
    if not missed:
        return Markup()
    lead = page.tag("strong", "In the long run (simulated), a deadline is missed: ")
    return page.alert(page.paragraph(lead, f"{listing(missed)}."))


def _deadlines(run: Run, verdicts: Mapping[str, str]) -> tuple[str, str]:
    """From each type's verdict, the one on all types together, and its grounds."""
    trusted, whole = run.summary.trusted, run.plan.admitted_fraction == 1
    found = dict.fromkeys(verdicts.values())
    grounds = "; ".join(
        f"{verdict}: {listing([name for name in verdicts if verdicts[name] == verdict])}"
        for verdict in sorted(found, key=lambda verdict: verdict != MISSED)
    )
    served = found.keys() - {TURNED_AWAY}
    grounds += "" if trusted else " (not to be trusted)"
    if MISSED in served:
        return page.span("Missed", "bad"), grounds
    if served == {MET}:
        grounds += "" if whole else f"; only for the admitted {share(run.plan.admitted_fraction)}"
        return page.span("Met", "good" if trusted and whole else ""), grounds
    return "Undecided", grounds
