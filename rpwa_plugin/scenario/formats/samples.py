"""Lists of links that are measurements: ping's summaries, and many samples of one pair."""

import re
from collections import defaultdict
from collections.abc import Collection
from statistics import fmean, median

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import Edge, two_way
from rpwa_plugin.scenario.formats.link_options import GRAPH_FILES, option_named, words_of
from rpwa_plugin.scenario.spreadsheet import letters_of
from rpwa_plugin.wording import counted, listing

_SPREAD = re.compile(r"(min|minimum|max|maximum|mdev|std?dev|best|worst|wrst)\b")
_OF_A_SAMPLE = re.compile(r"(date)?time(stamp)?|date|ts|(icmp)?seq|sample|trial|run|attempt")
_OF_A_LINK = ("link", "linkid", "linkname", "key")
_MOST_PARALLEL = 4  # more rows for one direction are samples, whatever the headings
LOST = re.compile(r"(?i)-1([.,]0+)?|\*|lost|(request )?time[d ]*out\.?|unreachable")


def delay_heading(headings: Collection[str]) -> str | None:
    options = ((heading, GRAPH_FILES.option(heading)) for heading in headings)
    return next((name for name, option in options if option and option.field == "delay_ms"), None)


def with_ping_summary(headings: dict[int, str], findings: Findings) -> dict[int, str]:
    """The headings, in which `avg` beside `min` or `max` has become a round trip."""
    words = {i: words_of(heading) for i, heading in headings.items()}
    spread = [i for i in headings if _SPREAD.match(words[i])]
    if spread and not delay_heading(headings.values()):
        for i, heading in headings.items():
            name = f"rtt {heading}"
            if re.match("avg|average|mean|median", words[i]) and option_named(name):
                findings.warn(
                    f"{heading!r} is read as a round trip, as ping gives it, and is halved. "
                    "If it is one way, rename it to 'delay_ms'."
                )
                return {n: text for n, text in headings.items() if n not in spread} | {i: name}
    return headings


def are_samples(edges: list[Edge], headings: Collection[str], findings: Findings) -> bool:
    """Whether the rows that repeat a pair measure one link, or else are parallel links."""
    key, letters = delay_heading(headings), list(map(letters_of, headings))
    if key is None or set(letters) & set(_OF_A_LINK):
        return False
    repeats = {pair: rows for pair, rows in _by_direction(edges).items() if len(rows) > 1}
    option = GRAPH_FILES.option(key)
    if (option and option.share < 1) or any(map(_OF_A_SAMPLE.fullmatch, letters)):
        return bool(repeats)
    uneven = [p for p, rows in repeats.items() if len({r.attributes.get(key) for r in rows}) > 1]
    if any(len(repeats[pair]) > _MOST_PARALLEL for pair in uneven):
        return True
    if uneven:
        findings.warn(
            "rows that repeat a pair are parallel links, and requests take the fastest: "
            f"{listing([' - '.join(pair) for pair in uneven])}. "
            "If they are samples of one link, number them in a column 'sample'."
        )
    return False


def merged(edges: list[Edge], headings: Collection[str], findings: Findings) -> list[Edge]:
    """One edge for each pair. The median is not moved by a slow first ping."""
    key, found = delay_heading(headings) or "", []
    answered = [edge for edge in edges if edge.attributes.get(key) or not (edge.a and edge.b)]
    for (a, b), rows in _by_direction(answered).items():
        attributes = dict(rows[0].attributes)
        for heading in headings:
            if option := GRAPH_FILES.option(heading):
                values = []
                for row in (row for row in rows if row.attributes.get(heading)):
                    try:
                        values.append(option.number(row.attributes[heading]))
                    except ValueError as error:
                        findings.error(row.line, f"link {a} - {b}: {heading}: {error}")
                middle = fmean if option.field == "loss_percent" else median
                attributes[heading] = f"{middle(values):.12g}" if values else ""
        found.append(Edge(a, b, attributes, rows[0].line, directed=True))
    found = two_way(found)
    findings.warn(
        "rows that repeat a pair are samples of one link, which gets their median: "
        f"{len(answered)} rows make {counted(len(found), 'link')}. "
        "For parallel links, name each in a column 'link'."
    )
    if lost := len(edges) - len(answered):
        findings.warn(f"left out with no delay, as lost: {counted(lost, 'sample')}.")
    return found


def _by_direction(edges: list[Edge]) -> dict[tuple[str, str], list[Edge]]:
    groups = defaultdict(list)
    for edge in edges:
        groups[edge.a, edge.b].append(edge)
    return groups
