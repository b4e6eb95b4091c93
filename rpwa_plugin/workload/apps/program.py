"""A user's own program as the app."""

import os
import shutil
import signal
import stat
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.system import linux
from rpwa_plugin.system.processes import Helper
from rpwa_plugin.workload.apps.kind import NOBODY, AppKind, Launch

_START_S = 60.0
_FRAGMENTS_BYTES = 256 << 20
_TCP_LISTENING, _UDP_UNCONNECTED = "0A", "07"
_LOOPBACK = ("0100007F", "00000000000000000000000001000000")  # as /proc/net writes them


@dataclass(frozen=True)
class Program(AppKind):
    """A command that listens on a port. The user's own clients ask it."""

    does_real_work, is_measurable, least_patience_s = True, False, 10.0
    caveat = "got no load: the load generator speaks only HTTP to your own apps."

    command: tuple[str, ...]
    directory: Path

    def start(self, launch: Launch) -> NoReturn:
        os.close(launch.visits_fd)
        os.chdir(self.directory)
        name, user = self.command[0], _user()
        if (program := shutil.which(name)) is None:
            sys.exit(f"there is no program {name!r}. Give its full path in the type's command")
        found = Path(program).absolute()
        # A virtual environment's python is a link to the interpreter that it was made from.
        needed = [Path.cwd(), found.parent.resolve(), found.resolve().parent]
        for path in needed:
            _open_the_way(path, needed, user[0])
        os.chdir(self.directory)
        Path("/proc/sys/net/ipv4/ip_unprivileged_port_start").write_text("0")
        # Admission refuses a datagram by its first fragment. The others wait here, and expire.
        with suppress(OSError):
            Path("/proc/sys/net/ipv4/ipfrag_high_thresh").write_text(str(_FRAGMENTS_BYTES))
        linux.drop_privileges(*user)
        os.environ.update(
            RPWA_APP=launch.name, RPWA_PORT=str(self.port), RPWA_DILATION=f"{launch.dilation:g}"
        )
        launch.channel.send({})
        for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them, and so would it
            signal.signal(number, signal.SIG_DFL)
        try:
            os.execv(program, self.command)
        except OSError as error:
            sys.exit(f"cannot run {program}: {error.strerror}. The app has no root privileges")

    def wait_until_ready(self, process: Helper, host_pid: int) -> None:
        super().wait_until_ready(process, host_pid)
        give_up_at = time.monotonic() + _START_S
        while not (bound := self._listening_addresses(host_pid)):
            process.check()
            if time.monotonic() > give_up_at:
                raise TestbedError(
                    f"The {process.name} does not listen on {self.transport} port {self.port} "
                    f"after {_START_S:g} s. Check its type's port and protocol. "
                    f"Its log is {process.log}."
                )
            time.sleep(0.02)
        if all(address in _LOOPBACK for address in bound):
            raise TestbedError(
                f"The {process.name} listens on localhost only. Have it listen on 0.0.0.0."
            )

    def _listening_addresses(self, host_pid: int) -> list[str]:
        found = []
        for table in Path(f"/proc/{host_pid}/net").glob(f"{self.transport}*"):
            for line in table.read_text().splitlines()[1:]:
                _, local, _, state, *_ = line.split()
                address, port = local.split(":")
                if int(port, 16) == self.port and state in (_TCP_LISTENING, _UDP_UNCONNECTED):
                    found.append(address)
        return found


def _user() -> tuple[int, int]:
    """The person who called sudo, who can read the program's files."""
    uid, gid = os.environ.get("SUDO_UID", ""), os.environ.get("SUDO_GID", "")
    if uid.isdigit() and gid.isdigit() and int(uid) and int(gid):
        return int(uid), int(gid)
    return NOBODY


def _open_the_way(path: Path, needed: Sequence[Path], uid: int) -> None:
    """Let the app pass closed folders such as /root on its way to the needed ones.

    In this mount namespace alone, a closed folder is covered by an open one that shows only the
    entries on the way. Each file keeps its own permissions.
    """
    for folder in (*reversed(path.parents), path):
        status = folder.stat()
        if status.st_mode & stat.S_IXOTH or status.st_uid == uid:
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
