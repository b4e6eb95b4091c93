"""The `events` key of a scenario."""

from rpwa_plugin.scenario.events import (
    AppDown,
    Change,
    Demand,
    Event,
    LinkDelay,
    LinkDown,
    LinkUp,
    Scope,
    ServerDown,
)
from rpwa_plugin.scenario.names import parse_name
from rpwa_plugin.scenario.schema import EventKeys
from rpwa_plugin.scenario.section import Section

_SUBJECTS = ("link", "server", "app", "demand")


def read_events_section(section: Section, scope: Scope) -> tuple[Event, ...]:
    """The events that could be read, by time, and in the file's order at the same time."""
    if isinstance(section.node.value, dict):
        section.error("expected a list. Start each event with '- '.")
        return ()
    events = [event for item in section.items() if (event := _event(item, scope))]
    return tuple(sorted(events, key=lambda event: event.at_ms))


def _event(item: Section, scope: Scope) -> Event | None:
    keys = item.read(EventKeys)
    change = _change(item, scope)
    for fault in scope.faults(change) if change else ():
        item.error(fault)
    return Event(keys.at, change) if keys and change else None


def _change(item: Section, scope: Scope) -> Change | None:
    """Read each key by itself, so that a bad time hides no bad name."""
    given = [key for key in _SUBJECTS if item[key].node.value != ""]  # a site may be named null
    if len(given) != 1:
        if given or _has_known_keys(item):
            found = f", not {' and '.join(map(repr, given))}" if given else ""
            item.error(f"give one of 'link', 'server', 'app' and 'demand'{found}.")
        return None
    (subject,) = given
    if subject == "link":
        return _link_change(item)
    for key in ("delay", "state") if subject == "demand" else ("delay",):
        if item[key]:
            item[key].error(f"does not go with {subject!r}. Remove it.")
    if subject == "demand":
        return _demand(item["demand"], scope)
    if not item["state"] and _has_known_keys(item):
        item.error("'state' is missing. Add 'state: down'.")
    elif item.peek(EventKeys, "state") == "up":
        item["state"].error("only a link can come up. A server or an app takes 'down'.")
    name = item[subject].value(parse_name)
    if name is None:
        return None
    return ServerDown(name) if subject == "server" else AppDown(name)


def _has_known_keys(item: Section) -> bool:
    """If not, a key that seems to be missing is likely to be misspelt, which is reported."""
    children = item.node.value
    return not item or (isinstance(children, dict) and set(children) <= set(EventKeys.model_fields))


def _link_change(item: Section) -> Change | None:
    if item["state"] and item["delay"]:
        item.error("give 'state' or 'delay', not both. Write two events.")
    elif not item["state"] and not item["delay"] and _has_known_keys(item):
        item.error("say what happens to the link: 'state: down', 'state: up' or 'delay: 5ms'.")
    ends, delay_ms = item.peek(EventKeys, "link"), item.peek(EventKeys, "delay")
    if not item["link"]:
        item["link"].error("expected two switches, such as [ap1, core].")
    if ends is None:
        return None
    a, b = ends
    if delay_ms is not None:
        return LinkDelay(a, b, delay_ms)
    return LinkUp(a, b) if item.peek(EventKeys, "state") == "up" else LinkDown(a, b)


def _demand(section: Section, scope: Scope) -> Demand | None:
    entries = section.named()
    if not section or section.node.value == {}:
        section.error("it names no load. Write it like '{ap1: {vision: 120}}'.")
    rates_rps: dict[tuple[str, str], float] = {}
    for ap, entry in entries.items():
        known = entry.is_among(ap, scope.access_points, "an access point")
        if not entry or entry.node.value == {}:
            entry.error("it names no type. Add one with its rate, such as '{vision: 120}'.")
        amounts = entry.amounts(scope.types, "a type")
        rates_rps |= {(ap, name): rps for name, rps in amounts.items() if known}
    return Demand(rates_rps) if rates_rps else None
