"""What a sweep can set besides a scenario's fields."""

from collections.abc import Callable
from typing import Any

from rpwa_plugin.scenario import units
from rpwa_plugin.scenario.names import suggestion

_CONTROLLERS = ("os-ken", "ryu")
_MAX_USERS = 1_000_000


def _seed(text: str) -> int:
    if not (text.strip().isascii() and text.strip().isdigit()) or len(text) > 18:
        raise ValueError(f"{text!r} is not a seed. Give a whole number of 0 or more.")
    return int(text)


def _seconds(text: str) -> float:
    if not (seconds := units.parse_time_ms(text) / 1e3):
        raise ValueError("must be above 0.")
    return seconds


def _headroom(text: str) -> float:
    return units.parse_amount(text.strip().removesuffix("%"))


def _dilation(text: str) -> float | str:
    if text.strip().lower() == "auto":
        return "auto"
    if (factor := units.parse_amount(text)) < 1:
        raise ValueError(f"{text!r} is too low. Give auto, or a factor of 1 or more.")
    return factor


def _controller(text: str) -> str:
    if text.strip() not in _CONTROLLERS:
        raise ValueError(f"{text!r} is not a controller. {suggestion(text, _CONTROLLERS)}")
    return text.strip()


def _yes_or_no(text: str) -> bool:
    if (word := text.strip().lower()) not in ("yes", "true", "on", "no", "false", "off"):
        raise ValueError(f"{text!r} is neither yes nor no.")
    return word in ("yes", "true", "on")


def _users(text: str) -> int:
    if (count := units.parse_count(text)) > _MAX_USERS:
        raise ValueError(f"more than the limit of {_MAX_USERS:,} users.")
    return count


RUN_ONLY = ("requests", "duration", "dilation", "controller", "replan")
USERS = ("users.count", "users.min_rate", "users.max_rate")
SETTINGS: dict[str, Callable[[str], Any]] = {
    "scenario": str,
    "method": str.strip,
    "seed": _seed,
    "time_limit": _seconds,
    "work_limit": units.parse_count,
    "headroom": _headroom,
    "requests": units.parse_count,
    "duration": _seconds,
    "dilation": _dilation,
    "controller": _controller,
    "replan": _yes_or_no,
    "users.count": _users,
    "users.min_rate": units.parse_amount,
    "users.max_rate": units.parse_amount,
}
