"""The top of a run's report: what a reader must know before any figure."""

from collections import Counter
from collections.abc import Sequence

from markupsafe import Markup

from rpwa_plugin.report import page
from rpwa_plugin.report.run_folder import Run
from rpwa_plugin.results.rows import MET, MISSED, TURNED_AWAY, Row
from rpwa_plugin.wording import counted, listing, share


def headline(run: Run) -> Markup:
    summary, plan = run.summary, run.plan
    error = summary.emulation_error_percent
    stated = "unknown" if error is None else f"{error:.2f}%"
    offered_rps = sum(load.offered_rps for load in plan.assignments)
    admitted, of = share(plan.admitted_fraction), f"of {offered_rps:,.6g} requests/s"
    if summary.plans and (last := share(summary.plans[-1].admitted_fraction)) != admitted:
        admitted, of = last, f"by the last plan; at first {admitted} {of}"
    elif len(summary.plans) > 1:
        of = "by the first plan and by the last"
    bought = f"{counted(len(plan.servers), 'server')} and {counted(len(plan.apps), 'app')}"
    trusted = _toned("Yes", "good") if summary.trusted else _toned("No", "bad")
    facts = page.facts(
        ("Deadlines", *_deadlines(summary.types, summary.trusted)),
        ("Cost", f"{plan.cost:,.8g}", bought),
        ("Admitted load", admitted, of),
        ("Can be trusted", trusted, f"emulation error {stated} at dilation {summary.dilation:g}"),
    )
    alert = page.tag(
        "div",
        page.paragraph(page.tag("strong", "Do not trust this run's numbers.")),
        page.bullets(summary.warnings),
        class_="alert",
    )
    return page.joined([facts, "" if summary.trusted else alert])


def _deadlines(types: Sequence[Row], trusted: bool) -> tuple[str, str]:
    """The verdict on all types together, and its grounds."""
    counts = Counter(row.verdict for row in types)
    grounds = "; ".join(
        f"{verdict}: {listing([row.type for row in types if row.verdict == verdict])}"
        for verdict in sorted(counts, key=lambda verdict: verdict != MISSED)
    )
    served = counts.keys() - {TURNED_AWAY}
    grounds += "" if trusted else " (not to be trusted)"
    if MISSED in served:
        return _toned("Missed", "bad"), grounds
    if served == {MET}:
        return _toned("Met", "good" if trusted else ""), grounds
    return "Undecided", grounds


def _toned(text: str, tone: str) -> Markup:
    return page.tag("span", text, class_=tone)
