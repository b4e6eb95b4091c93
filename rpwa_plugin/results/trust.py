"""The reasons not to trust a run's numbers, each with what to do about it."""

from collections import defaultdict
from collections.abc import Iterator
from math import prod, sqrt

from rpwa_plugin.planning.wording import counted, listing
from rpwa_plugin.results.record import Record
from rpwa_plugin.results.replay import Replay, crossing_ms
from rpwa_plugin.scenario.model import Link
from rpwa_plugin.workload.load import is_measurable
from rpwa_plugin.workload.wire import FRAME_BYTES

ERROR_LIMIT_PERCENT = 5.0
_LOSS_LIMIT = 0.001
_LINK_TOLERANCE = 0.1
_LATENESS_LIMIT = 0.2  # of the mean gap between one app's requests
_QUOTA_FULL_PERCENT = 95.0
_LINK_BUSY = 0.3


def warnings(record: Record, replayed: Replay | None) -> list[str]:
    checks = (_ending, _links, _losses, _strays, _lateness, _starved_apps, _busy_links)
    return [*_error(record, replayed), *(text for check in checks for text in check(record))]


def notes(record: Record) -> Iterator[str]:
    """Limits of a run that are no fault."""
    used = {load.type for load in record.plan.assignments}
    for kind in record.scenario.types.values():
        if kind.name in used and not is_measurable(kind):
            yield f"{kind.name} got no load: the load generator speaks only HTTP to your own apps."
        elif kind.name in used and kind.service:
            yield (
                f"{kind.name} is your own app. The emulation error leaves it out, and a CPU quota "
                "does not slow short requests as a slower processor would."
            )


def _more_dilation(record: Record) -> str:
    return f"Stop other work on this machine, or raise --dilation above {record.setup.dilation:g}."


def _name(link: Link) -> str:
    return f"{link.a} to {link.b}"


def _error(record: Record, replayed: Replay | None) -> Iterator[str]:
    if not any(sample.outcome == "ok" for sample in record.offered.samples):
        yield "No request was answered, so no latency was measured."
    # Jitter also reorders the queues, which about doubles its effect.
    elif replayed and replayed.error_percent > ERROR_LIMIT_PERCENT + 2 * replayed.jitter_percent:
        yield (
            f"The emulation error is {replayed.error_percent:.1f}%, above the limit of "
            f"{ERROR_LIMIT_PERCENT:g}%. {_more_dilation(record)}"
        )


def _ending(record: Record) -> Iterator[str]:
    offered = record.offered
    if offered.cut_short_by is not None:
        left_out = f", less {offered.unfinished} under way" if offered.unfinished else ""
        reason = str(offered.cut_short_by) or "It was interrupted."
        count = counted(len(offered.samples), "request")
        yield f"The run ended early, after {count}{left_out}. {reason}"


def _links(record: Record) -> Iterator[str]:
    delays = record.delays
    if dead := [_name(link) for link in delays.dead_links()]:
        yield f"No probe came back over {listing(dead)}. The plan does without."
    overhead_ms = 3 * record.setup.hop_overhead_wall_ms / record.setup.dilation
    deadline_ms = min(kind.deadline_ms for kind in record.scenario.types.values())
    different = [
        f"{_name(link)} ({found_ms:.3g} ms, declared {crossing_ms(link):.3g} ms)"
        for link, found_ms in zip(delays.links, delays.measured_ms, strict=True)
        if found_ms is not None
        and abs(found_ms - crossing_ms(link))
        > _LINK_TOLERANCE * crossing_ms(link) + link.jitter_ms / 2 + overhead_ms + deadline_ms / 200
    ]
    if different:
        yield f"The measured delays differ from the declared ones: {listing(different)}."


def _paths(record: Record) -> dict[tuple[str, str], tuple[int, ...]]:
    """The links that each served load crosses."""
    sites = {app.name: app.site for app in record.plan.apps}
    return {
        (load.ap, load.type): record.delays.paths.get((load.ap, sites[load.app]), ())
        for load in record.plan.assignments
        if load.app
    }


def _losses(record: Record) -> Iterator[str]:
    links, samples = record.delays.links, record.offered.samples
    risk = {
        load: 1 - prod((1 - links[index].loss_percent / 100) ** 2 for index in path)
        for load, path in _paths(record).items()
    }
    expected = sum(risk.get((s.ap, s.type), 0) for s in samples if s.outcome != "rejected")
    lost = sum(sample.outcome == "lost" for sample in samples)
    if lost > expected + 4 * sqrt(expected) + _LOSS_LIMIT * len(samples):
        declared = f", where the links' loss explains about {expected:.0f}" if expected else ""
        yield f"{lost} of {len(samples)} requests were lost{declared}. Latencies leave them out."


def _strays(record: Record) -> Iterator[str]:
    assigned = {(load.ap, load.type): load.app for load in record.plan.assignments}
    built_in = (sample for sample in record.offered.samples if sample.cycles and sample.app)
    if wrong := sum(sample.app != assigned.get((sample.ap, sample.type)) for sample in built_in):
        yield f"{counted(wrong, 'request')} reached another app than the plan's."


def _lateness(record: Record) -> Iterator[str]:
    carried: dict[str, float] = defaultdict(float)
    for load in record.plan.assignments:
        if load.app:
            carried[load.app] += load.admitted_rps
    late_ms = record.offered.mean_lateness_ms
    if late_ms / 1e3 * max(carried.values(), default=0.0) > _LATENESS_LIMIT:
        yield (
            f"Requests left {late_ms:.3g} ms behind schedule on average, so the load was not "
            f"Poisson. {_more_dilation(record)}"
        )


def _starved_apps(record: Record) -> Iterator[str]:
    if full := [app.name for app in record.usage if app.used_percent > _QUOTA_FULL_PERCENT]:
        yield f"{listing(full)} used the whole CPU quota, and fell behind. {_more_dilation(record)}"


def _busy_links(record: Record) -> Iterator[str]:
    paths, links = _paths(record), record.delays.links
    mbps: dict[int, float] = defaultdict(float)
    for load in record.plan.assignments:
        for index in paths.get((load.ap, load.type), ()):
            mbps[index] += load.admitted_rps * 8 * FRAME_BYTES / 1e6
    busy = [
        f"{_name(links[index])} ({used / limit:.0%})"
        for index, used in mbps.items()
        if (limit := links[index].bandwidth_mbps) and used > _LINK_BUSY * limit
    ]
    if busy:
        yield f"The prediction leaves out queueing on links, and these are busy: {listing(busy)}."
