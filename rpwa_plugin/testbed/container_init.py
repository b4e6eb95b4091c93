"""A container's process: enters its namespaces and cgroup, gives up root, and becomes the app."""

import gc
import os
import shutil
import signal
import socket
import stat
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from rpwa_plugin.system import linux
from rpwa_plugin.system.channel import Channel
from rpwa_plugin.workload import app


def main() -> None:
    channel = Channel.to_parent()
    order = channel.receive()
    if pid := linux.fork_first_process():
        channel.close()
        _end_like(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    with linux.open_namespace(order["host_pid"], "net") as network:
        linux.enter(network.fileno())
    for group in order["cgroups"]:
        Path(group, "cgroup.procs").write_text("0")
    linux.unshare(linux.NEW_UTS | linux.NEW_IPC)
    linux.own_mounts()
    socket.sethostname(order["hostname"])
    if order["service"]:
        _become_service(order, channel)
    sock = app.listen()
    linux.drop_privileges(*order["user"])
    gc.freeze()
    channel.send({})
    app.serve(sock, order["name"], channel, order["visits_fd"])


def _end_like(status: int) -> NoReturn:
    if status < 0:
        if -status != signal.SIGKILL:
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    os._exit(status)


def _become_service(order: dict[str, Any], channel: Channel) -> NoReturn:
    command, directory, port = order["service"]
    os.close(order["visits_fd"])
    os.chdir(directory)
    if (program := shutil.which(command[0])) is None:
        sys.exit(f"there is no program {command[0]!r}. Give its full path in the type's command")
    found = Path(program).absolute()
    # A virtual environment's python is a link to the interpreter that it was made from.
    needed = [Path.cwd(), found.parent.resolve(), found.resolve().parent]
    for path in needed:
        _open_the_way(path, needed, order["user"][0])
    os.chdir(directory)
    Path("/proc/sys/net/ipv4/ip_unprivileged_port_start").write_text("0")
    linux.drop_privileges(*order["user"])
    os.environ.update(
        RPWA_APP=order["name"], RPWA_PORT=str(port), RPWA_DILATION=f"{order['dilation']:g}"
    )
    channel.send({})
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them, and exec would keep that
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execv(program, command)
    except OSError as error:
        sys.exit(f"cannot run {program}: {error.strerror}. The app has no root privileges")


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
