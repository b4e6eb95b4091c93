"""Errors and warnings gathered while reading, so that the user sees them all at once."""

from typing import NoReturn

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.limits import MAX_PROBLEMS


def place(source: object, line: int | None) -> str:
    return f"{source}, line {line}" if line else str(source)


class Findings:
    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._errors: dict[tuple[str, int, str], None] = {}

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def error(self, source: object, line: int | None, message: str) -> None:
        if len(self._errors) >= MAX_PROBLEMS:
            raise InputError(f"{self._report()}\nThere are more. Mend these first.")
        self._errors[str(source), line or 0, message] = None

    def stop(self, source: object, line: int | None, message: str) -> NoReturn:
        """Record an error after which nothing more can be read, and raise all."""
        self.error(source, line, message)
        raise InputError(self._report())

    def raise_errors(self) -> None:
        if self._errors:
            raise InputError(self._report())

    def _report(self) -> str:
        in_order = sorted(self._errors, key=lambda error: error[:2])
        lines = [f"{place(source, line)}: {message}" for source, line, message in in_order]
        return lines[0] if len(lines) == 1 else "\n  ".join([f"{len(lines)} problems:", *lines])
