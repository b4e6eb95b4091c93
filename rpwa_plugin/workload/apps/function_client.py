"""The process that calls a user's client function at one access point, each call on a thread."""

import asyncio
import importlib.util
import inspect
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from rpwa_plugin.system import linux
from rpwa_plugin.system.channel import Channel
from rpwa_plugin.workload.apps.user import become_user
from rpwa_plugin.workload.clients import Answer

_MOST_CALLS_AT_ONCE = 2048
_MOST_TRACEBACKS = 10  # in the log


def main() -> None:
    channel = Channel.to_parent()
    path, name, host_pid, *service = channel.receive()
    file = Path(path)
    with linux.open_namespace(host_pid, "net") as network:
        linux.enter(network.fileno())
    linux.prefer(real_time=False)
    linux.own_mounts()
    become_user([file.parent, Path(sys.prefix), Path(sys.base_prefix)])
    try:
        function = _load(file, name)
    except BaseException as error:
        traceback.print_exc()
        channel.send(_described(error, file))
        return
    lock, tracebacks = threading.Lock(), iter(range(_MOST_TRACEBACKS))

    def call(number: int) -> None:
        began = time.monotonic()
        try:
            if inspect.iscoroutine(result := function(*service)):
                asyncio.run(result)
            answer = Answer(number, "ok", time.monotonic(), sent_at=began)
        except BaseException as error:
            causes = list(_causes(error))
            refused = any(isinstance(cause, ConnectionRefusedError) for cause in causes)
            answer = Answer(
                number,
                "rejected" if refused else "lost",
                time.monotonic(),
                sent_at=began,
                why=f"the client function raised {_described(error, file)}",
                may_pass=any(isinstance(cause, ConnectionError | TimeoutError) for cause in causes),
            )
            if not refused and next(tracebacks, None) is not None:
                traceback.print_exc()
        with lock:
            channel.send(answer)

    pool = ThreadPoolExecutor(_MOST_CALLS_AT_ONCE)
    channel.send("")
    while True:
        pool.submit(call, channel.receive())


def _load(file: Path, name: str) -> Callable[..., Any]:
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(file.parent))
    spec = importlib.util.spec_from_file_location(f"rpwa_client_{file.stem}", file)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not callable(function := getattr(module, name, None)):
        raise LookupError(f"{file} has no function {name}(address, port). Add it")
    return function


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _described(error: BaseException, file: Path) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(file)]
    text = " ".join(str(error).split())[:300].rstrip(".")
    if not lines and type(error) is LookupError:
        return text
    where = f" ({file}, line {lines[-1]})" if lines else ""
    return f"{type(error).__name__}{text and ': '}{text}{where}"
