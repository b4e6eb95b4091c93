"""The `events` key of a scenario."""

from rpwa_plugin.scenario.events import KINDS, QUANTITIES, Change, Demand, Event, Scope
from rpwa_plugin.scenario.names import parse_name
from rpwa_plugin.scenario.schema import EventKeys
from rpwa_plugin.scenario.section import Section
from rpwa_plugin.wording import choices

_SUBJECTS = tuple(dict.fromkeys(kind.subject for kind in KINDS))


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
    for fault in change.faults(scope) if change else ():
        item.error(fault)
    return Event(keys.at, change) if keys and change else None


def _change(item: Section, scope: Scope) -> Change | None:
    """Read each key by itself, so that a bad time hides no bad name."""
    given = [key for key in _SUBJECTS if item[key].node.value != ""]  # a site may be named null
    if len(given) != 1:
        if given or _has_known_keys(item):
            found = f", not {' and '.join(map(repr, given))}" if given else ""
            item.error(f"give one of {choices(map(repr, _SUBJECTS), 'and')}{found}.")
        return None
    (subject,) = given
    kinds = [kind for kind in KINDS if kind.subject == subject]
    for key in ("state", *QUANTITIES):
        if item[key] and not any(key in kind.setting() for kind in kinds):
            item[key].error(f"does not go with {subject!r}. Remove it.")
    if subject == Demand.subject:
        return _demand(item[subject], scope)
    kind = _kind(item, kinds)
    if subject != "link":
        names = [item[subject].value(parse_name)]
    elif (names := item.peek(EventKeys, subject)) is None and not item[subject]:
        item[subject].error("expected two switches, such as [ap1, core].")
    if names is None or None in names:
        return None
    return kind(*names, *([item.peek(EventKeys, kind.quantity.key)] if kind.quantity else []))


def _kind(item: Section, kinds: list[type[Change]]) -> type[Change]:
    """Which of a subject's kinds it is. After an error, the first: its names are still checked."""
    given = list(dict.fromkeys(key for kind in kinds for key in kind.setting() if item[key]))
    examples = choices(f"'{key}: {value}'" for k in kinds for key, value in k.setting().items())
    if len(given) > 1:
        item.error(f"give {choices(map(repr, given))}, not both. Write two events.")
    elif not given and _has_known_keys(item):
        several = f"say what happens to the {kinds[0].subject}: {examples}."
        item.error(several if len(kinds) > 1 else f"'state' is missing. Add {examples}.")
    state = item.peek(EventKeys, "state")
    for kind in kinds:
        if kind.quantity and item.peek(EventKeys, kind.quantity.key) is not None:
            return kind
    for kind in kinds:
        if state and kind.state == state:
            return kind
    if state == "up":
        item["state"].error("only a link can come up. A server or an app takes 'down'.")
    return kinds[0]


def _has_known_keys(item: Section) -> bool:
    """If not, a key that seems to be missing is likely to be misspelt, which is reported."""
    children = item.node.value
    return not item or (isinstance(children, dict) and set(children) <= set(EventKeys.model_fields))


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
