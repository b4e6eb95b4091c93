"""Small pieces of the planner's messages."""

from collections.abc import Sequence

_LISTED = 5


def listing(names: Sequence[str], separator: str = ", ") -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return separator.join(names[:_LISTED]) + more


def counted(count: float, noun: str) -> str:
    return f"{count:g} {noun}{'' if count == 1 else 's'}"


def turned_away(type_name: str, admitted_rps: float, offered_rps: float) -> str:
    """The opening of a note on one type."""
    if admitted_rps <= 0:
        return f"{type_name}: all load is turned away."
    lost_rps = offered_rps - admitted_rps
    return (
        f"{type_name}: {lost_rps:.5g} of {offered_rps:.7g} requests/s "
        f"({100 * lost_rps / offered_rps:.3g}%) are turned away."
    )


def share(fraction: float) -> str:
    """A percentage that reads 100% only if nothing is missing."""
    return "100%" if fraction >= 1 else f"{min(fraction, 0.9999):.2%}"
