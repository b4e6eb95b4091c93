"""What the methods' notes have in common."""


def turned_away(type_name: str, admitted_rps: float, offered_rps: float) -> str:
    """The opening of a note on one type."""
    if admitted_rps <= 0:
        return f"{type_name}: all load is turned away."
    lost_rps = offered_rps - admitted_rps
    return (
        f"{type_name}: {lost_rps:.5g} of {offered_rps:.7g} requests/s "
        f"({100 * lost_rps / offered_rps:.3g}%) are turned away."
    )
