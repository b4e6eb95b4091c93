"""Errors and warnings gathered while reading, so that the user sees them all at once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.limits import MAX_PROBLEMS

_LONGEST_MESSAGE = 800


def place(source: object, line: int | None) -> str:
    return f"{source}, line {line}" if line else str(source)


class _RecordedError(InputError):
    """Its causes are in the findings already."""


class Findings:
    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._errors: dict[tuple[str, int, str], None] = {}
        self._overflowed = False

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def error(self, source: object, line: int | None, message: str) -> None:
        if len(self._errors) >= MAX_PROBLEMS:
            self._overflowed = True
            raise _RecordedError(self._report())
        if len(message) > _LONGEST_MESSAGE:  # it quotes a runaway value
            message = f"{message[: _LONGEST_MESSAGE // 2]} … {message[-_LONGEST_MESSAGE // 2 :]}"
        self._errors[str(source), line or 0, message] = None

    def stop(self, source: object, line: int | None, message: str) -> NoReturn:
        """Record an error after which nothing more can be read, and raise all."""
        self.error(source, line, message)
        raise _RecordedError(self._report())

    @contextmanager
    def going_on(self, record: Callable[[str], None]) -> Iterator[None]:
        """Read a file that the scenario names, so that its failure hides no other error."""
        try:
            yield
        except _RecordedError:
            return
        except InputError as error:
            record(str(error))

    def raise_errors(self) -> None:
        if self._errors:
            raise InputError(self._report())

    def _report(self) -> str:
        in_order = sorted(self._errors, key=lambda error: error[:2])
        lines = [f"{place(source, line)}: {message}" for source, line, message in in_order]
        if self._overflowed:
            return "\n  ".join([f"the first {len(lines)} problems (there are more):", *lines])
        return lines[0] if len(lines) == 1 else "\n  ".join([f"{len(lines)} problems:", *lines])
