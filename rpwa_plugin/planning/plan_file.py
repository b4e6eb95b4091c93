"""plan.json: writing it, and reading it back."""

import json
from dataclasses import asdict
from math import inf
from pathlib import Path
from typing import Any

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning.plan import Plan
from rpwa_plugin.wording import listing

VERSION = 1
_CURE = "A plan is a file that `rpwa plan -o` writes."


def plan_json(plan: Plan) -> str:
    document = {"version": VERSION, **asdict(plan)}
    for load in document["assignments"]:
        if load["predicted_ms"] == inf:  # JSON has no such number
            load["predicted_ms"] = None
    return json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def read_plan(path: str | Path) -> Plan:
    """Read a plan, ignoring keys that it doesn't know. `verify_plan` says whether it holds."""
    from pydantic import TypeAdapter, ValidationError

    document = _read_object(Path(path))
    if document.get("version") != VERSION:
        found = f"version {document['version']!r}" if "version" in document else "no version"
        raise InputError(f"{path} has {found}; this rpwa reads plans of version {VERSION}. {_CURE}")
    try:
        return TypeAdapter(Plan).validate_json(json.dumps(document), strict=True)
    except ValidationError as error:
        faults = [f"{_place(fault['loc'])}: {fault['msg'].lower()}" for fault in error.errors()]
        raise InputError(f"{path}: {listing(faults, '; ')}. {_CURE}") from None


def _read_object(path: Path) -> dict[str, Any]:
    try:
        text = path.read_text(encoding="utf-8-sig")
        document = json.loads(text, parse_constant=_finite, parse_float=_finite)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {_CURE}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. {_CURE}") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} does not hold a JSON object. {_CURE}")
    return document


def _finite(text: str) -> float:
    if not -inf < float(text) < inf:
        raise ValueError(f"{text} is not a finite number")
    return float(text)


def _place(steps: tuple[int | str, ...]) -> str:
    return "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in steps).lstrip(".")
