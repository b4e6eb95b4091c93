"""Writing outputs so that nothing is lost."""

import os
import secrets
from pathlib import Path

from rpwa_plugin.errors import InputError

CANNOT_WRITE = "Cannot write to {}: {}. Give another folder with -o."


def check_writable(path: Path, *, overwrite: bool) -> None:
    """Refuse an output file before the work starts, not after."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.is_file() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or add --force to replace it.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Create it first.")


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write bytes or UTF-8 text so that a reader finds the old file or the new, never a part."""
    data = content.encode() if isinstance(content, str) else content
    try:
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            path.write_bytes(data)
        else:
            _replace(path.resolve(), data)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_name(f".rpwa-{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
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
