"""The user whom a program runs as: the person who called sudo, or else `nobody`."""

import os
import stat
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from rpwa_plugin.system import linux

NOBODY = (65534, 65534)


def own_scratch() -> Path:
    """An empty folder in memory that only this process and its children see. It goes with them."""
    linux.unshare(linux.NEW_MOUNT)
    linux.SCRATCH.mkdir(exist_ok=True)
    linux.mount("tmpfs", str(linux.SCRATCH), "tmpfs", options="mode=755")
    return linux.SCRATCH


def become_user(folders: Iterable[Path]) -> None:
    """Give up root, and go to the first of these folders. All of them stay within reach."""
    import pwd  # not at the top: `rpwa doctor` runs on any system

    uid, gid = _ids()
    name, groups, home = str(uid), [gid], None
    with suppress(KeyError):
        entry = pwd.getpwuid(uid)
        name, groups = entry.pw_name, os.getgrouplist(entry.pw_name, gid)
        with suppress(OSError):
            status = Path(entry.pw_dir).stat()
            if status.st_uid == uid and status.st_mode & stat.S_IWUSR:
                home = Path(entry.pw_dir)
    scratch = own_scratch()
    if home is None:
        (home := scratch / "home").mkdir(mode=0o700)
        os.chown(home, uid, gid)
    needed = [folder.resolve() for folder in (*folders, home)]
    for path in needed:
        _open_the_way(path, needed, uid, groups)
    os.chdir(needed[0])
    linux.drop_privileges(uid, gid, groups)
    for variable in [v for v in os.environ if v.startswith("XDG_") and not v.endswith("_DIRS")]:
        del os.environ[variable]  # they name root's folders
    os.environ.update(HOME=str(home), USER=name, LOGNAME=name, PWD=str(needed[0]))


def _ids() -> tuple[int, int]:
    uid, gid = os.environ.get("SUDO_UID", ""), os.environ.get("SUDO_GID", "")
    if uid.isdigit() and gid.isdigit() and int(uid) and int(gid):
        return int(uid), int(gid)
    return NOBODY


def _open_the_way(path: Path, needed: Sequence[Path], uid: int, groups: Sequence[int]) -> None:
    """Let the user pass closed folders such as /root on the way to the needed ones.

    In this mount namespace alone, a closed folder is covered by an open one that shows only the
    entries on the way. Each file keeps its own permissions.
    """
    for folder in (*reversed(path.parents), path):
        status = folder.stat()
        by_group = status.st_gid in groups and status.st_mode & stat.S_IXGRP
        if status.st_mode & stat.S_IXOTH or status.st_uid == uid or by_group:
            continue
        names = {p.relative_to(folder).parts[0] for p in needed if folder in p.parents}
        if folder in needed:
            names |= {entry.name for entry in folder.iterdir()}
        hidden = Path(f"/proc/self/fd/{os.open(folder, os.O_PATH)}")
        linux.mount("tmpfs", str(folder), "tmpfs", options="mode=755")
        for name in names:
            _show(hidden / name, folder / name)


def _show(source: Path, target: Path) -> None:
    if source.is_symlink():
        target.symlink_to(source.readlink())
        return
    if source.is_dir():
        target.mkdir()
    else:
        target.touch()
    linux.mount(str(source), str(target), flags=linux.MOUNT_BIND | linux.MOUNT_RECURSIVE)
