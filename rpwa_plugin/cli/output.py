"""Where the commands' text goes: results to standard output, all else to standard error."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from rpwa_plugin.errors import RpwaError, leave_error

if TYPE_CHECKING:
    from rich.console import Console

    from rpwa_plugin.scenario import Scenario

CHECK_FAILED = 1
INTERRUPTED = 130


def console(*, stderr: bool = False) -> "Console":
    """A console that prints users' names as they are, and doesn't squeeze tables in a pipe."""
    from rich.console import Console

    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 200
    return Console(file=stream, width=width, markup=False, emoji=False, highlight=False)


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def read_scenario(path: Path) -> "Scenario":
    """`load_scenario`, with its warnings shown."""
    from rpwa_plugin.scenario import load_scenario

    scenario = load_scenario(path)
    for warning in scenario.warnings:
        warn(warning)
    return scenario


def exit_status_of(command: Callable[[], int | None]) -> int:
    """Run a command, and turn a failure that the user can act on into one message."""
    try:
        return command() or 0
    except RpwaError as error:
        print(f"error: {error}", file=sys.stderr)
        leave_error(error)
        return error.exit_status
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
