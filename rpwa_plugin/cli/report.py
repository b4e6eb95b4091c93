"""`rpwa report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's or a sweep's folder.")],
) -> None:
    """Write report.html and figures/ again from a folder's results. Needs no root."""
    from rpwa_plugin.report import write_report
    from rpwa_plugin.sweep.report import is_sweep, write_sweep_report

    print(write_sweep_report(folder) if is_sweep(folder) else write_report(folder))
