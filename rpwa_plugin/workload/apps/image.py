"""Running an unpacked OCI image with crun, in a container that is there already."""

import json
import os
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from rpwa_plugin.system import linux
from rpwa_plugin.workload.apps.user import own_scratch

# The image's first users, root too, are these on the machine, and its higher ones lie just below.
# systemd sets those ids aside for containers.
FIRST_ID, IDS = 0x6FFF_0000, 1 << 16

_OWN_MOUNTS = ("/proc", "/dev", "/dev/pts", "/dev/shm", "/dev/mqueue")
# Docker's capabilities. In a user namespace they give power over its own users and files only.
_OF_ITS_ROOT = (
    *("CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "NET_BIND_SERVICE"),
    *("SETFCAP", "SETGID", "SETPCAP", "SETUID", "SYS_CHROOT"),
)
_NEVER_HELD = ("AUDIT_WRITE", "MKNOD", "NET_RAW")  # but Linux must let a file that names them run
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_SPARE_HOME = "/run/home"
_MOST_LINKS = 40


class _User(NamedTuple):
    name: str
    uid: int
    gid: int
    groups: list[int]
    home: str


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
    image, config = (json.loads((bundle / f"{n}.json").read_text()) for n in ("image", "config"))
    user = _user(image.get("User") or "", shared)
    variables = {
        "PATH": _PATH,
        "HOSTNAME": socket.gethostname(),
        "HOME": user.home,
        "USER": user.name,
        "LOGNAME": user.name,
        **dict(entry.partition("=")[::2] for entry in image.get("Env") or ()),
        **environment,
    }
    words = command or [*(image.get("Entrypoint") or ()), *(image.get("Cmd") or ())]
    config["process"] |= _process(words, user, variables)
    folders = dict.fromkeys([*(image.get("Volumes") or ()), "/tmp"], ("mode=1777",))
    own = {variables["HOME"]: ("mode=755", f"uid={user.uid}", f"gid={user.gid}")}
    mounts = [*_missing_folders(shared, own | folders), *_network_files(scratch, address)]
    _isolate(config, mounts)
    (scratch / "config.json").write_text(json.dumps(config))
    # rpwa has put this process in its cgroup. crun would refuse a mix of v1 and v2.
    linux.mount("tmpfs", "/sys/fs/cgroup", "tmpfs")
    options = [f"--root={scratch / 'crun'}", "--cgroup-manager=disabled"]
    os.execvp("crun", ["crun", *options, "run", f"--bundle={scratch}", "app"])


def pipe_the_streams() -> None:
    """Images open /dev/stdout anew, which their users may not do to a log file of root's."""
    (no_input, unused), (output, sink) = os.pipe(), os.pipe()
    os.close(unused)
    # Not as our child: crun takes this process over, and ends only when all its children have.
    subprocess.run(["setsid", "--fork", "cat"], stdin=output, check=True)
    os.fchmod(sink, 0o666)
    for number, fd in enumerate((no_input, sink, sink)):
        os.dup2(fd, number)
    os.close(sink)


def _process(words: Sequence[str], user: _User, variables: Mapping[str, str]) -> dict[str, Any]:
    if not words:
        sys.exit("its image has no entrypoint and no command. Give the type a 'command'")
    allowed = [f"CAP_{name}" for name in (*_OF_ITS_ROOT, *_NEVER_HELD)]
    held = [] if user.uid else allowed[: len(_OF_ITS_ROOT)]
    return {
        "args": list(words),
        "user": {"uid": user.uid, "gid": user.gid, "additionalGids": user.groups},
        "env": [f"{variable}={value}" for variable, value in variables.items()],
        "capabilities": {"bounding": allowed, "effective": held, "permitted": held},
        "noNewPrivileges": True,
        "terminal": False,
        "rlimits": [],
    }


def _user(text: str, root: Path) -> _User:
    """`USER[:GROUP]`, each a name or a number. umoci would follow links into the machine."""
    name, _, group = text.partition(":")
    name = name or "0"
    users = (row for row in _rows(root, "/etc/passwd", 7) if row[3].isdecimal())
    unlisted = ["root" if name == "0" else name, "", name, "0", "", ""]
    name, _, uid, gid, _, home, *_ = next((u for u in users if name in (u[0], u[2])), unlisted)
    groups = _rows(root, "/etc/group", 4)
    if group:
        gid, others = next((row[2] for row in groups if row[0] == group), group), []
    else:
        others = [int(row[2]) for row in groups if name in row[3].split(",")]
    if not (uid.isdecimal() and gid.isdecimal()):
        sys.exit(f"its image is to run as {text!r}, which its /etc/passwd or /etc/group lacks")
    return _User(name, int(uid), int(gid), sorted({int(gid), *others}), home or _SPARE_HOME)


def _rows(root: Path, place: str, width: int) -> list[list[str]]:
    file = _inside(root, place)
    lines = file.read_text(errors="replace").splitlines() if file.is_file() else []
    rows = (line.strip().split(":") + [""] * width for line in lines)
    return [row[:width] for row in rows if row[2].isdecimal()]


def _inside(root: Path, place: str) -> Path:
    """A path as the image sees it: no link leads out of `root`."""
    found, ahead, links = root, list(Path(place).parts), 0
    while ahead:
        if (part := ahead.pop(0)).startswith("/"):
            found = root
        elif part == "..":
            found = found.parent if found != root else root
        elif not (found / part).is_symlink():
            found /= part
        elif (links := links + 1) > _MOST_LINKS:
            sys.exit(f"its image's {place} is a loop of links")
        else:
            ahead[:0] = (found / part).readlink().parts
    return found


def _missing_folders(root: Path, options: Mapping[str, Sequence[str]]) -> list[dict[str, Any]]:
    """A mount in memory for each that the image lacks, outer ones first."""
    found = {_inside(root, place): more for place, more in options.items() if place[:1] == "/"}
    mounts = []
    for path, more in sorted(found.items()):
        place = Path("/", path.relative_to(root))
        can_be_made = next(p for p in path.parents if p.exists()).is_dir() and not path.exists()
        if can_be_made and not any(map(place.is_relative_to, _OWN_MOUNTS)):
            mounts.append(_mount("tmpfs", "tmpfs", place, *more))
    return mounts


def _network_files(scratch: Path, address: str) -> list[dict[str, Any]]:
    name = socket.gethostname()
    texts = {
        "hosts": f"127.0.0.1 localhost\n::1 localhost\n{address} {name}\n",
        "hostname": f"{name}\n",
        "resolv.conf": "nameserver 127.0.0.1\n",  # there is none, so a look-up fails at once
    }
    for file, text in texts.items():
        (scratch / file).write_text(text)
        (scratch / file).chmod(0o644)
        os.chown(scratch / file, FIRST_ID, FIRST_ID)
    return [_mount("bind", scratch / file, f"/etc/{file}", "bind", "noexec") for file in texts]


def _mount(kind: str, source: Path | str, place: Path | str, *options: str) -> dict[str, Any]:
    safe = [*options, "nosuid", "nodev"]
    return {"destination": str(place), "type": kind, "source": str(source), "options": safe}


def _isolate(config: dict[str, Any], mounts: Sequence[dict[str, Any]]) -> None:
    """It keeps the container's network, and gets its own users, processes and mounts."""
    cpus = "/sys/devices/system/cpu"
    own = [mount for mount in config["mounts"] if mount["destination"] in _OWN_MOUNTS]
    config["mounts"] = [*own, *mounts, _mount("bind", cpus, cpus, "rbind", "ro", "noexec")]
    config.update(root={"path": "rootfs"}, hostname=socket.gethostname())
    config.pop("annotations", None)  # an image's labels end up there, and crun obeys some
    kinds = ("user", "pid", "mount", "ipc", "uts")
    config["linux"].update(namespaces=[{"type": kind} for kind in kinds], resources={})
