"""Running an unpacked OCI image with crun, in a container that is there already."""

import json
import os
import socket
import stat
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from rpwa_plugin.system import linux
from rpwa_plugin.workload.apps.user import own_scratch

# The image's users, root too, are these on the machine. systemd sets the range aside for that.
FIRST_ID, IDS = 0x6FFF_0000, 1 << 16

_OWN_MOUNTS = ("/proc", "/dev", "/dev/pts", "/dev/shm", "/dev/mqueue")
_OVER_ITS_OWN_USERS = ("CHOWN", "DAC_OVERRIDE", "FOWNER", "KILL", "SETGID", "SETUID", "SYS_CHROOT")
_SPARE_HOME = "/run/home"


def exec_image(
    bundle: Path, command: Sequence[str], environment: Mapping[str, str], address: str
) -> NoReturn:
    """The shared files are under a layer in memory, which takes all that the app writes."""
    scratch, shared = own_scratch(), bundle / "rootfs"
    root, upper, work = (scratch / name for name in ("rootfs", "upper", "work"))
    for folder in (root, upper, work):
        folder.mkdir()
    upper.chmod(0o755)
    os.chown(upper, FIRST_ID, FIRST_ID)
    layers = f"lowerdir={shared},upperdir={upper},workdir={work}"
    try:
        linux.mount("overlay", str(root), "overlay", linux.MOUNT_NO_DEVICES, layers)
    except OSError as error:
        sys.exit(f"an image needs overlayfs ({error.strerror}). Run `sudo modprobe overlay`")
    hosts = scratch / "hosts"
    hosts.write_text(f"127.0.0.1 localhost\n::1 localhost\n{address} {socket.gethostname()}\n")
    hosts.chmod(0o644)
    config = json.loads((bundle / "config.json").read_text())
    _adapt_process(config["process"], shared, command, environment)
    _adapt_isolation(config, shared, hosts)
    (scratch / "config.json").write_text(json.dumps(config))
    # rpwa has put this process in its cgroup. crun would refuse a mix of v1 and v2.
    linux.mount("tmpfs", "/sys/fs/cgroup", "tmpfs")
    options = [f"--root={scratch / 'crun'}", "--cgroup-manager=disabled"]
    os.execvp("crun", ["crun", *options, "run", f"--bundle={scratch}", "app"])


def pipe_the_streams() -> None:
    """Images open /dev/stdout anew, which their users may not do to a log file of root's."""
    (no_input, unused), (output, sink) = os.pipe(), os.pipe()
    os.close(unused)
    subprocess.Popen(["cat"], stdin=output)
    os.fchmod(sink, 0o666)
    for number, fd in enumerate((no_input, sink, sink)):
        os.dup2(fd, number)
    os.close(sink)


def _adapt_process(
    process: dict[str, Any], root: Path, command: Sequence[str], environment: Mapping[str, str]
) -> None:
    process["args"] = list(command) or process.get("args")
    if not process["args"]:
        sys.exit("its image has no entrypoint and no command. Give the type a 'command'")
    uid = process["user"]["uid"]
    own = dict(entry.partition("=")[::2] for entry in process["env"])
    if not _may_write(root / own.get("HOME", _SPARE_HOME).lstrip("/"), uid):
        own["HOME"] = _SPARE_HOME
    name = _name_of(uid, root)
    variables = {"USER": name, "LOGNAME": name, **own, **environment}
    process["env"] = [f"{variable}={value}" for variable, value in variables.items()]
    allowed = [f"CAP_{name}" for name in _OVER_ITS_OWN_USERS]
    held = [] if uid else allowed
    process["capabilities"] = {"bounding": allowed, "effective": held, "permitted": held}
    process.update(terminal=False, noNewPrivileges=True, rlimits=[])


def _may_write(folder: Path, uid: int) -> bool:
    with suppress(OSError):
        status = folder.lstat()
        return stat.S_ISDIR(status.st_mode) and uid in (0, status.st_uid - FIRST_ID)
    return False


def _name_of(uid: int, root: Path) -> str:
    users = (root / "etc/passwd").resolve()
    if users.is_relative_to(root.resolve()) and users.is_file():
        for fields in (line.split(":") for line in users.read_text(errors="replace").splitlines()):
            if fields[2:3] == [str(uid)]:
                return fields[0]
    return str(uid) if uid else "root"


def _adapt_isolation(config: dict[str, Any], root: Path, hosts: Path) -> None:
    """It keeps the container's network, and gets its own users, processes and mounts."""
    mounts = [mount for mount in config["mounts"] if mount["destination"] in _OWN_MOUNTS]
    volumes = [m["destination"] for m in config["mounts"] if m.get("source") == "none"]
    for place in (*volumes, "/tmp", _SPARE_HOME):
        if not os.path.lexists(root / place.lstrip("/")):
            options = ["nosuid", "nodev", "mode=1777"]
            mounts.append(
                {"destination": place, "type": "tmpfs", "source": "tmpfs", "options": options}
            )
    cpus = "/sys/devices/system/cpu"
    for place, source in (("/etc/hosts", str(hosts)), (cpus, cpus)):
        options = ["rbind", "ro", "nosuid", "nodev", "noexec"]
        mounts.append({"destination": place, "type": "bind", "source": source, "options": options})
    config.update(mounts=mounts, root={"path": "rootfs"}, hostname=socket.gethostname())
    config.pop("annotations", None)  # an image's labels end up there, and crun obeys some
    kinds = ("user", "pid", "mount", "ipc", "uts")
    config["linux"].update(namespaces=[{"type": kind} for kind in kinds], resources={})
