"""News and progress bars on standard error."""

import sys

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from rpwa_plugin.cli.output import console
from rpwa_plugin.experiment.settings import Reporter


class TerminalReporter(Reporter):
    """Draws only when called: a thread of its own would compete with the testbed."""

    def __init__(self) -> None:
        self._bar: Progress | None = None

    def __enter__(self) -> "TerminalReporter":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def say(self, text: str) -> None:
        if self._bar:
            self._bar.console.print(text, soft_wrap=True)
        else:
            print(text, file=sys.stderr, flush=True)

    def progress(self, stage: str, done: float) -> None:
        if done >= 1 or not sys.stderr.isatty():
            self.close()
            return
        if self._bar is None:
            columns = TextColumn(stage), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
            self._bar = Progress(
                *columns, console=console(stderr=True), auto_refresh=False, transient=True
            )
            self._bar.add_task(stage, total=1.0)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, refresh=True)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None
