"""Ranges such as `1 to 10` and `2ms to 10ms by 2ms`."""

import re
from decimal import Decimal

MAX_POINTS = 100_000

_QUANTITY = r"(\d{1,15}(?:\.\d{1,9})?(?:e-?\d)?)\s*([^\d\s.,]*)"
_RANGE = re.compile(rf"{_QUANTITY}\s+to\s+{_QUANTITY}(?:\s+by\s+{_QUANTITY})?", re.IGNORECASE)


def parse_range(text: str) -> list[str]:
    """The values as one would type them. The arithmetic is decimal, so steps of 0.1 are exact."""
    match = _RANGE.fullmatch(text.strip())
    if not match:
        raise ValueError(
            f"{text!r} is neither a list nor a range. Write [1, 2, 5], '1 to 10' or "
            "'2ms to 10ms by 2ms'. A single value goes under 'set'."
        )
    unit = match[2]
    if match[4] != unit or match[6] not in (None, unit):
        raise ValueError(f"{text!r} mixes units. Give all its numbers the same one.")
    first, last, step = Decimal(match[1]), Decimal(match[3]), Decimal(match[5] or 1)
    if last < first or not step:
        raise ValueError(f"{text!r} does not rise. Start at the lower end, with a step above 0.")
    if (last - first) / step >= MAX_POINTS:
        raise ValueError(f"{text!r} has more than {MAX_POINTS:,} values. Take a larger step.")
    steps = range(int((last - first) // step) + 1)
    return [f"{(first + number * step).normalize():f}{unit}" for number in steps]
