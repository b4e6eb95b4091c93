"""A sweep's folder. A point is finished once its result.json is there, which is written last."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from rpwa_plugin.errors import InputError
from rpwa_plugin.files import give_to_sudo_user, make_folder, write_atomically
from rpwa_plugin.sweep.model import FAILED, MEASURES, PENDING, Design, Outcome, without_plan

FORMAT_VERSION = 1
INDEX, TABLE, REPORT = "sweep.json", "results.csv", "report.html"
SERIES = "sweeps.json"  # in place of INDEX, where each subfolder is a sweep
POINTS, FIGURES = "points", "figures"
_RESULT, _LOCK = "result.json", ".rpwa-sweep.lock"


@dataclass(frozen=True)
class Entry:
    """A point. One whose scenario is not valid has an error in place of a key."""

    labels: Mapping[str, str]
    key: Annotated[str, Field(pattern="^[0-9a-f]+$")] | None
    error: str = ""


@dataclass(frozen=True)
class Index:
    """The content of sweep.json."""

    version: int
    rpwa_version: str
    design: Design
    points: tuple[Entry, ...]


_OUTCOME = TypeAdapter(Outcome)


@contextmanager
def locked_for(folder: Path, index: Index, *, overwrite: bool) -> Iterator[None]:
    """Hold the folder for this sweep, keeping the points of it that are finished."""
    from filelock import FileLock, Timeout

    _check_own(folder, INDEX)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / _LOCK, timeout=0))
            give_to_sudo_user(folder / _LOCK)
            if overwrite:
                shutil.rmtree(folder / POINTS, ignore_errors=True)
            elif (folder / INDEX).exists():
                _check_resumable(folder, index)
            for name in (TABLE, REPORT):  # they would outlive a kill, and show an earlier sweep
                (folder / name).unlink(missing_ok=True)
        except Timeout:
            raise InputError(
                f"Another sweep is writing to {folder}. Wait, or give another folder."
            ) from None
        except OSError as error:  # Windows won't remove a file that a spreadsheet has open
            raise InputError(
                f"Cannot replace {error.filename or folder}: {error.strerror}. "
                "Close any program that has it open, or give another folder with -o."
            ) from None
        shutil.rmtree(folder / FIGURES, ignore_errors=True)
        write_atomically(folder / INDEX, _json(asdict(index)))
        yield


def _check_own(folder: Path, mark: str) -> None:
    """Make the folder, or refuse one of other files. Even --force replaces only a sweep's."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the results.")
    make_folder(folder)
    if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {folder}. Give another folder with -o.")
    if not (folder / mark).exists() and any(not p.match(".rpwa-*") for p in folder.iterdir()):
        raise InputError(f"{folder} holds other files than this sweep's. Give another with -o.")


def write_series(folder: Path, names: Sequence[str]) -> None:
    """Mark a folder as holding one sweep in each of these subfolders."""
    _check_own(folder, SERIES)
    write_atomically(folder / SERIES, _json({"version": FORMAT_VERSION, "sweeps": names}))


def read_series(folder: Path) -> list[Path]:
    """The folders of the sweeps that have begun."""
    with _reading(folder / SERIES) as content:
        members = [folder / Path(name).name for name in content["sweeps"]]
    return [member for member in members if (member / INDEX).is_file()]


def _check_resumable(folder: Path, index: Index) -> None:
    earlier, keys = read_index(folder), {entry.key for entry in index.points}
    dropped = [
        entry
        for entry in earlier.points
        if entry.key not in keys
        and outcome_of(folder, entry).cells["status"] not in (FAILED, PENDING)
    ]
    if dropped:
        why = "the sweep file or its inputs have changed"
        if earlier.rpwa_version != index.rpwa_version:
            why = f"they are from rpwa {earlier.rpwa_version}"
        raise InputError(
            f"{folder} holds results that are not part of this sweep: {why}. "
            "Give another folder with -o, or add --force to discard them all and start again."
        )


def read_index(folder: Path) -> Index:
    """Raises InputError if sweep.json is missing, damaged or from a later rpwa."""
    with _reading(folder / INDEX) as content:
        index = TypeAdapter(Index).validate_python(content)
        if not _is_consistent(index):
            raise ValueError
    return index


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    try:
        content = json.loads(path.read_bytes())
        if content["version"] != FORMAT_VERSION:
            raise InputError(
                f"{path} has version {content['version']}, and this rpwa reads version "
                f"{FORMAT_VERSION}. Upgrade rpwa."
            )
        yield content
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give a sweep's folder.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Run the sweep again with --force.") from None


def _is_consistent(index: Index) -> bool:
    axes, named = index.design.axes, (None, *index.design.factors)
    return all(
        plot.y in MEASURES and plot.x in named and plot.panels in named
        for plot in index.design.plots
    ) and all(entry.labels.keys() == axes.keys() for entry in index.points)


def outcome_of(folder: Path, entry: Entry) -> Outcome:
    """A point's results, without its files. One that cannot be read is still to do."""
    if entry.key is None:
        return without_plan(FAILED, entry.error)
    try:
        outcome = _OUTCOME.validate_json((folder / POINTS / entry.key / _RESULT).read_bytes())
    except (OSError, ValidationError):
        return without_plan(PENDING, "")
    return outcome if "status" in outcome.cells else without_plan(PENDING, "")


def save_outcome(folder: Path, key: str, outcome: Outcome) -> None:
    """Write a point's files, and last the one that marks it as finished."""
    home = folder / POINTS / key
    shutil.rmtree(home, ignore_errors=True)  # what an earlier attempt left
    make_folder(home)
    for name, content in outcome.files.items():
        make_folder((home / name).parent)
        write_atomically(home / name, content)
    write_atomically(home / _RESULT, _json({"cells": outcome.cells, "types": outcome.types}))


def _json(content: Mapping[str, Any]) -> bytes:
    return f"{json.dumps(content, indent=1, ensure_ascii=False)}\n".encode(errors="replace")
