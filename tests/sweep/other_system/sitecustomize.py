"""Takes from Python what Windows or macOS lacks. On PYTHONPATH, it reaches child processes too.

The standard library and Dask have code of their own for those systems, which cannot run here. So
they are imported first and keep the real modules, and all later imports get stripped copies.
"""

import asyncio  # noqa: F401
import ctypes
import importlib
import multiprocessing.connection  # noqa: F401
import os
import re
import select
import shutil  # noqa: F401
import stat
import subprocess
import sys
import tempfile
import types

if any(word == "--scheduler" or "distributed" in word for word in sys.orig_argv):
    import distributed  # noqa: F401

WINDOWS = os.environ["PRETEND_SYSTEM"] == "windows"
MISSING = {
    "os": r"sched_\w+|[gs]etres[ug]id|pidfd_open|memfd_create|pipe2|O_PATH",
    "select": r"epoll|EPOLL\w+",
}
if WINDOWS:
    MISSING = {
        "os": MISSING["os"] + r"|[gs]ete?[ug]id|[gs]etgroups|fork|register_at_fork|killpg|setsid"
        r"|[gs]etpgid|[fl]?chown|fchmod|mkfifo|nice|[gs]etpriority|sysconf|uname|wait[34]?|WNOHANG"
        r"|O_(NOFOLLOW|NONBLOCK|DIRECTORY|CLOEXEC)",
        "select": r"e?poll|E?POLL\w+|PIPE_BUF",
        "signal": r"SIG(KILL|HUP|ALRM|CHLD|PIPE|QUIT|STOP|CONT|USR.)|alarm|setitimer|pthread_\w+",
        "socket": r"AF_UNIX|AF_PACKET|CMSG_\w+",
    }

for name, pattern in MISSING.items():
    real, copy = importlib.import_module(name), types.ModuleType(name)
    vars(copy).update({key: it for key, it in vars(real).items() if not re.fullmatch(pattern, key)})
    sys.modules[name] = copy


def select_sockets(readers, *others):
    numbers = [each if isinstance(each, int) else each.fileno() for each in readers]
    assert all(stat.S_ISSOCK(os.fstat(number).st_mode) for number in numbers), "not a socket"
    return select.select(readers, *others)


def popen(self, command, *arguments, start=subprocess.Popen.__init__, **options):
    assert not options.get("pass_fds") and not options.get("preexec_fn")
    assert "setpriv" not in command
    start(self, command, *arguments, **options)


def load_library(self, name, *arguments, load=ctypes.CDLL.__init__, **options):
    load(self, os.fspath(name), *arguments, **options)  # None, for the C library, is Unix's


def check_path(event, arguments):
    if event in ("open", "os.mkdir") and isinstance(arguments[0], str | os.PathLike):
        path = os.fspath(arguments[0])
        if re.search(r'[:<>"|?*]', path) or os.path.dirname(path) == "/tmp":  # noqa: PTH120
            raise FileNotFoundError(2, "No such path on Windows", path)


if WINDOWS:
    sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "grp", "readline"]))
    sys.modules.update(dict.fromkeys(["pty", "tty", "os_ken", "ryu"]))
    sys.modules["select"].select = select_sockets
    subprocess.Popen.__init__, ctypes.CDLL.__init__ = popen, load_library
    assert tempfile.gettempdir() != "/tmp"
    sys.addaudithook(check_path)
