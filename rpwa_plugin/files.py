"""Writing outputs so that nothing is lost: not an input, not a user's file, not long work."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryFile

from rpwa_plugin.errors import InputError

CANNOT_WRITE = "Cannot write to {}: {}. Give another folder with -o."

_INPUTS: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def noting_inputs() -> Iterator[set[Path]]:
    """Gives the files that are read or named within it, for `check_not_inputs`."""
    inputs: set[Path] = set()
    token = _INPUTS.set(inputs)
    try:
        yield inputs
    finally:
        _INPUTS.reset(token)


def noted(path: Path) -> Path:
    """The same path, which no output may replace."""
    if (inputs := _INPUTS.get()) is not None:
        inputs.add(path.absolute())
    return path


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for a file under all its names and links. None for a device, or for nothing."""
    with suppress(OSError, ValueError):
        if path.is_file():
            return (found := path.stat()).st_dev, found.st_ino
    return None


def check_not_inputs(outputs: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """Refuse to replace or remove an input, under whatever name."""
    read = {identity: path for path in inputs if path and (identity := _identity(path))}
    for output in outputs:
        if (identity := _identity(output)) in read:
            same = read[identity].absolute() == output.absolute()
            raise InputError(
                f"{output} is {'an input' if same else f'the input {read[identity]}'}, which even "
                "--force does not replace. Choose another place for the output."
            )


def check_outputs(
    outputs: Mapping[str, Path | None], inputs: Iterable[Path | None], *, overwrite: bool
) -> None:
    """Refuse a command's output files, given by their options, before its work and not after."""
    given = {option: path for option, path in outputs.items() if path}
    check_not_inputs(given.values(), inputs)
    places = {option: _identity(path) or os.path.realpath(path) for option, path in given.items()}
    for one, other in combinations(given, 2):
        if places[one] == places[other]:
            raise InputError(f"{one} and {other} both name {given[one]}. Give each its own file.")
    for path in given.values():
        with _writing(path):
            _check_writable(path, overwrite)


def _check_writable(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.is_file() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or add --force to replace it.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Create it first.")
    with suppress(FileNotFoundError):
        path.stat()  # fails on a loop of links
    if path.is_file() or not path.exists():
        TemporaryFile(dir=path.resolve().parent).close()


def check_folder(folder: Path, subfolders: Iterable[str] = ()) -> None:
    """Refuse a folder of results that cannot be made or written to. This leaves no trace."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    for path in (nearest, *filter(os.path.lexists, (folder / name for name in subfolders))):
        try:
            if path.is_file():
                raise InputError(f"{path} is a file. Move it, or give another folder with -o.")
            TemporaryFile(dir=path).close()  # only trying tells: root passes `os.access` in /proc
            with suppress(FileNotFoundError):
                os.scandir(folder).close()
        except OSError as error:
            raise InputError(CANNOT_WRITE.format(path, error.strerror)) from None


def remove(files: Iterable[Path], top: Path) -> None:
    """Remove files, and the folders below `top` that this leaves empty. All else stays."""
    for file in files:
        try:
            file.unlink(missing_ok=True)
        except OSError as error:  # Windows won't remove a file that a spreadsheet has open
            raise InputError(
                f"Cannot replace {file}: {error.strerror}. "
                "Close any program that has it open, or give another folder with -o."
            ) from None
        with suppress(OSError):
            for folder in file.relative_to(top).parents[:-1]:
                (top / folder).rmdir()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write bytes or UTF-8 text so that a reader finds the old file or the new, never a part."""
    data = content.encode() if isinstance(content, str) else content
    with _writing(path):
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            path.write_bytes(data)
        else:
            _replace(path.resolve(), data)


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_name(f".rpwa-{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # a private file stays private
            shutil.copymode(path, draft)
        give_to_sudo_user(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def make_folder(folder: Path, failure: str = CANNOT_WRITE) -> None:
    """Make a folder and those above it. `failure` words the error, from the folder and a reason."""
    try:
        for path in (*reversed(folder.parents), folder):
            if not path.is_dir():
                path.mkdir(exist_ok=True)
                give_to_sudo_user(path)
    except OSError as error:
        raise InputError(failure.format(folder, error.strerror)) from None


def give_to_sudo_user(path: Path) -> None:
    """Under sudo, let the person who ran the command own what it made."""
    uid, gid = os.environ.get("SUDO_UID", ""), os.environ.get("SUDO_GID", "")
    if uid.isdigit() and gid.isdigit() and hasattr(os, "geteuid") and os.geteuid() == 0:
        try:
            os.chown(path, int(uid), int(gid), follow_symlinks=False)
        except OSError:  # shared folders of virtual machines have no owners to change
            return
