"""A plan on its network: one panel for each type, with its apps and routes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import ceil, inf, sqrt
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rpwa_plugin.errors import InputError
from rpwa_plugin.files import write_atomically
from rpwa_plugin.planning import Plan
from rpwa_plugin.report.figures import (
    COLOURS,
    FAINT,
    FORMATS,
    GREY,
    INK,
    legend,
    new_figure,
    rendered,
    shortened,
)
from rpwa_plugin.report.map_layout import (
    Label,
    Points,
    Route,
    least_delay_routes,
    place_labels,
    positions,
)
from rpwa_plugin.scenario import Scenario
from rpwa_plugin.wording import counted, listing, share

# Lengths are in printer's points, which are also the unit of each panel's axes.
_WIDTH, _TITLE, _LEGEND, _MARGIN = 660.0, 28.0, 40.0, np.array([44.0, 34.0])
_FEW, _MANY = 15, 60  # switches: up to _FEW all is spelled out, and beyond _MANY only servers
_MOST_TIMED_LINKS = 10
_KEY: dict[str, dict[str, Any]] = {
    "server with apps of the type": {"marker": "s", "color": COLOURS[0], "mec": INK, "ms": 9},
    "other server": {"marker": "s", "color": "white", "mec": INK, "ms": 9},
    "site without a server": {"marker": "D", "color": "white", "mec": GREY, "ms": 7},
    "access point": {"marker": "o", "color": COLOURS[0], "ms": 6},
    "switch without such load": {"marker": "o", "color": "white", "mec": GREY, "ms": 5},
    "load turned away, all or part": {"marker": "x", "color": INK, "ms": 8, "mew": 1.3},
    "route; wider is more load": {"color": COLOURS[0], "ls": "-", "lw": 2.5},
    "×3: three apps of the type": {},
    "link": {"color": FAINT, "ls": "-", "lw": 1},
}
_HOSTING, _OTHER_SERVER, _VACANT, _SOURCE, _IDLE, _TURNED_AWAY, _ROUTE, _COUNT, _LINK = _KEY


def plot_format(path: Path) -> str:
    """The format that a file's name asks for. Raises InputError if there is none such."""
    if (suffix := path.suffix.lower().lstrip(".")) not in FORMATS:
        raise InputError(f"{path}: end the name of a plot with .svg, .pdf or .png.")
    return suffix


def plot_plan(scenario: Scenario, plan: Plan, path: Path) -> None:
    """Draw a plan that was made from the declared delays."""
    figure = map_figure(scenario, plan, least_delay_routes(scenario, plan))
    write_atomically(path, rendered(figure, plot_format(path)))


def map_figure(scenario: Scenario, plan: Plan, routes: Sequence[Route]) -> Figure:
    """A panel for each type that has an app, with the key below."""
    served = {app.type for app in plan.apps}
    loaded = list(dict.fromkeys(load.type for load in plan.assignments))
    types = [name for name in scenario.types if name in served] or [*loaded, *scenario.types][:1]
    unserved = [shortened(name, 14) for name in loaded if name not in types]
    unit = positions(scenario.topology)
    extent = unit.max(axis=0)
    roomy = len(unit) > _MANY or (len(unit) > _FEW and extent[1] < 0.6 * extent[0])
    columns = 1 if roomy or len(types) == 1 else 2
    rows, width = ceil(len(types) / columns), _WIDTH / columns
    tallest = min(65 * sqrt(len(unit)), 560)
    scale = min((width - 2 * _MARGIN[0]) / max(extent[0], 1e-9), tallest / max(extent[1], 1e-9))
    height = extent[1] * scale + 2 * _MARGIN[1]
    total = rows * (height + _TITLE) + _LEGEND + _TITLE * bool(unserved)
    drawing = _Map(scenario, plan, routes, (unit - extent / 2) * scale + (width / 2, height / 2))
    with new_figure(_WIDTH / 72, total / 72) as figure:
        figure.set_layout_engine("none")
        for index, name in enumerate(types):
            row, column = divmod(index, columns)
            bottom = total - (row + 1) * (height + _TITLE)
            axes = figure.add_axes((column / columns, bottom / total, 1 / columns, height / total))
            axes.set(xlim=(0, width), ylim=(0, height))
            axes.set_axis_off()
            drawing.panel(axes, name)
        if unserved:
            remark = f"All load is turned away for {listing(unserved)}."
            figure.text(0.5, (_LEGEND + 4) / total, remark, ha="center", size=10, weight="bold")
        used = [text for text in _KEY if text in drawing.used]
        entries = [(Line2D([], [], **{"ls": "", **_KEY[text]}), text) for text in used]
        columns = len(used) if len(used) < 5 else ceil(len(used) / 2)
        legend(figure, entries, loc="lower center", ncols=columns, handlelength=1.6)
    return figure


class _Map:
    def __init__(
        self, scenario: Scenario, plan: Plan, routes: Sequence[Route], points: Points
    ) -> None:
        self.scenario, self.plan, self.points = scenario, plan, points
        self.at = dict(zip(scenario.topology.switches, points, strict=True))
        self.scale = float(np.clip(sqrt(25 / len(points)), 0.5, 1))  # of marks and lines
        self.colours = self._server_colours()
        self.used = {_LINK}  # the entries of the key
        self.links = np.array(
            [(self.at[link.a], self.at[link.b]) for link in scenario.topology.links]
        ).reshape(-1, 2, 2)
        admitted = {
            (x.ap, x.type, app): x.admitted_rps for x in plan.assignments for app in (x.app, None)
        }
        # For each type, the requests/s by hop and by the site that they are bound for.
        self.flows: dict[str, dict[tuple[str, str, str], float]] = defaultdict(dict)
        for route in routes:
            flows, rps = (
                self.flows[route.type],
                admitted.get((route.ap, route.type, route.app), 0.0),
            )
            for a, b in pairwise(switches := (route.switches or ()) if rps else ()):
                flows[a, b, switches[-1]] = flows.get((a, b, switches[-1]), 0) + rps

    def _server_colours(self) -> dict[str, str]:
        """Each server takes the colour whose nearest use is farthest away."""
        colours: dict[str, str] = {}
        for site in [s.site for s in self.plan.servers] + [app.site for app in self.plan.apps]:
            nearest = dict.fromkeys(COLOURS[:-1], inf)  # black is for outlines
            for other, colour in colours.items():
                distance = float(np.linalg.norm(self.at[site] - self.at[other]))
                nearest[colour] = min(nearest[colour], distance)
            colours.setdefault(site, max(nearest, key=nearest.__getitem__))
        return colours

    def panel(self, axes: Axes, name: str) -> None:
        apps = [app for app in self.plan.apps if app.type == name]
        loads = [load for load in self.plan.assignments if load.type == name]
        offered = sum(load.offered_rps for load in loads)
        title = f"{shortened(name, 16)}: {counted(len(apps), 'app')}"
        if offered:
            admitted = share(round(sum(load.admitted_rps for load in loads) / offered, 9))
            title += f", {admitted} of {offered:,.6g} requests/s"
        axes.set_title(title, x=0.5, loc="center", pad=10)
        axes.add_collection(LineCollection(list(self.links), colors=FAINT, lw=self.scale, zorder=1))
        self._routes(axes, name)

        sites = {app.name: app.site for app in apps}
        hosting = list(dict.fromkeys(sites.values()))
        sources = {load.ap: sites[load.app] for load in loads if load.app in sites}
        short = [load.ap for load in loads if load.admitted_rps < load.offered_rps * (1 - 1e-9)]
        vacant = [site for site in self.scenario.listed_sites or () if site not in self.colours]
        marked = {*sources, *short, *vacant, *self.colours}
        idle = [node for node in self.at if node not in marked]
        self._marks(axes, _IDLE, idle)
        self._marks(axes, _VACANT, vacant)
        self._marks(axes, _OTHER_SERVER, [site for site in self.colours if site not in hosting])
        self._marks(axes, _HOSTING, hosting, [self.colours[site] for site in hosting])
        away = [ap for ap, site in sources.items() if ap != site]
        self._marks(axes, _SOURCE, away, [self.colours[sources[ap]] for ap in away])
        self._marks(axes, _TURNED_AWAY, short)

        along = np.linspace(0, 1, 24)[:, None, None]
        lines = (self.links[:, 0] * along + self.links[:, 1] * (1 - along)).reshape(-1, 2)
        place_labels(axes, self._labels(name, hosting), self.points, lines)

    def _marks(
        self, axes: Axes, kind: str, nodes: Sequence[str], colours: Sequence[str] = ()
    ) -> None:
        if nodes:
            self.used.add(kind)
            style = _KEY[kind]
            scale = max(self.scale, 0.8) if kind in (_HOSTING, _OTHER_SERVER) else self.scale
            x, y = np.array([self.at[node] for node in nodes]).T
            axes.scatter(
                x,
                y,
                s=(1.4 * style["ms"] * scale) ** 2,
                c=colours or style["color"],
                marker=style["marker"],
                edgecolors=None if kind == _TURNED_AWAY else style.get("mec", "white"),
                linewidths=style.get("mew", 0.8),
                zorder=4,
            )

    def _routes(self, axes: Axes, name: str) -> None:
        """Flows that share a link run side by side, each with an arrowhead."""
        flows = self.flows[name]
        if not flows:
            return
        self.used.add(_ROUTE)
        most = max(rps for of_type in self.flows.values() for rps in of_type.values())
        lanes = defaultdict(list)
        for (a, b, site), rps in flows.items():
            width = self.scale * (1 + 3.5 * rps / most)
            lanes[min(a, b), max(a, b)].append((a, b, site, width))
        lines, heads, widths, colours = [], [], [], []
        for (first, second), sharing in lanes.items():
            dx, dy = self.at[second] - self.at[first]
            length = max(float(np.hypot(dx, dy)), 1e-9)
            across = np.array([-dy, dx]) / length
            room = sum(width + 0.6 for *_, width in sharing)
            squeeze, edge = min(1.0, 12 * self.scale / room), -room / 2
            for a, b, site, width in sharing:
                shift = across * (edge + width / 2 + 0.3) * squeeze
                edge += width + 0.6
                start, end = self.at[a] + shift, self.at[b] + shift
                size = min(width / 2 + 2.4 * self.scale, length / 6)
                middle, ahead = start + 0.55 * (end - start), (end - start) / length * size
                side = across * size
                lines.append((start, end))
                heads.append((middle + ahead, middle - ahead + side, middle - ahead - side))
                widths.append(width * squeeze)
                colours.append(self.colours.get(site, GREY))
        axes.add_collection(LineCollection(lines, colors=colours, lw=widths, zorder=2))
        axes.add_collection(PolyCollection(heads, facecolors=colours, lw=0, zorder=3))

    def _labels(self, name: str, hosting: Sequence[str]) -> Iterator[Label]:
        few = len(self.at) <= _FEW
        size, gap = (9, 9) if few else (7.5, 7)
        for site in hosting:
            apps = [app for app in self.plan.apps if (app.site, app.type) == (site, name)]
            text = shortened(site, 16)
            if few:
                text += f"\n{counted(len(apps), 'app')}, {sum(a.cpu_ghz for a in apps):.3g} GHz"
            elif len(apps) > 1:
                text += f" ×{len(apps)}"
                self.used.add(_COUNT)
            yield Label(self.at[site], text, size, gap, bold=True)
        if len(self.at) <= _MANY:
            for node in sorted(self.at, key=lambda node: node not in self.colours):
                if node not in hosting:
                    near = gap if node in self.colours else 0.7 * gap
                    yield Label(self.at[node], shortened(node, 16), size - 1, near, bold=False)
        if len(self.links) <= _MOST_TIMED_LINKS:
            for link, ends in zip(self.scenario.topology.links, self.links, strict=True):
                yield Label(ends.mean(axis=0), f"{link.delay_ms:.3g} ms", 7, 6, False, GREY)
