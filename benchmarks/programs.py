"""How well a real program acts like a slower processor: behind the gate, and under a quota alone.

Run as root, with nothing else running: python benchmarks/programs.py

The program reports its own CPU clock with each reply, and a client of this script's own times the
replies. So the ideal processor here rests on nothing that the gate measured.
"""

import random
import socket
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, product
from math import inf
from pathlib import Path
from statistics import fmean

import yaml

from rpwa_plugin import Testbed
from rpwa_plugin.system import linux
from rpwa_plugin.testbed.machine import core_ghz

REQUESTS, TURNS, UTILISATION, GHZ = 300, 6, 0.6, 0.5
DILATIONS = {0.5: 20, 5.0: 4, 50.0: 1}  # by a request's ms of CPU
SERVER = r"""
import socket, sys, time
server = socket.create_server(("", 80), backlog=1000)
clocks = 0, 0
while True:
    with server.accept()[0] as client:
        client.recv(1000)
        until = time.process_time() + float(sys.argv[1]) / 1e3
        while time.process_time() < until:
            pass
        time.sleep(float(sys.argv[2]) / 1e3) if float(sys.argv[2]) else None
        client.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 40\r\n\r\n%20.9f%20.9f" % clocks)
        replied = time.process_time()
    clocks = replied, time.process_time()
"""
EXAMPLES = Path(__file__).parents[1] / "topologies/apps"


def scenario(folder: Path, cpu_ms: float, wait_ms: float, protocol: str) -> tuple[Path, float]:
    """With its rate. rpwa cannot ask a plain `tcp` app, and gives that one no gate."""
    cycles = (cpu_ms + 0.15) * 1e6 * core_ghz()  # the rest is for the connection
    rps = UTILISATION / (cycles / GHZ / 1e9 + wait_ms / 1e3)
    command = [sys.executable, "-c", SERVER, str(cpu_ms), str(wait_ms)]
    own = {"command": command, "port": 80, "protocol": protocol, "cycles_per_request": cycles}
    sizes = {"deadline": "10s", "min_cpu": f"{GHZ}GHz", "max_cpu": f"{GHZ}GHz", "rate": rps}
    document = {
        "topology": {"switches": ["a"], "links": []},
        "types": {"web": own | sizes},
        "servers": {"box": {"cpu": "1GHz"}},
    }
    (path := folder / "one.yaml").write_text(yaml.safe_dump(document))
    return path, rps


def ask(service: tuple[str, int]) -> tuple[float, float, float, float]:
    """When it left and was answered, and the CPU clock at the last request's reply and end."""
    with socket.create_connection(service) as sock:
        sent_at = time.monotonic()
        sock.sendall(b"GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n")
        reply = sock.recv(1000)
        return sent_at, time.monotonic(), float(reply[-40:-20]), float(reply[-20:])


def error_percent(folder: Path, cpu_ms: float, protocol: str) -> float:
    """The mean absolute difference from an ideal FIFO processor, request by request."""
    path, rps = scenario(folder, cpu_ms, 0, protocol)
    dilation, draw = DILATIONS[cpu_ms], random.Random(0)
    with Testbed(path, dilation=dilation) as testbed:
        testbed.deploy()
        with linux.network_of(testbed.client("a").pid), ThreadPoolExecutor(100) as pool:
            calls = []
            for _ in range(REQUESTS + 1):
                calls.append(pool.submit(ask, testbed.service("web")))
                time.sleep(draw.expovariate(rps / dilation))
    replies = sorted((call.result() for call in calls), key=lambda reply: reply[2])
    share, free_at, pairs = GHZ / core_ghz() / dilation, -inf, []
    for (sent_at, answered_at, _, start_s), (_, _, reply_s, end_s) in pairwise(replies):
        start_at = max(free_at, sent_at)
        due_at, free_at = (start_at + (cpu_s - start_s) / share for cpu_s in (reply_s, end_s))
        pairs.append((abs(answered_at - due_at), due_at - sent_at))
    return 100 * sum(off for off, _ in pairs) / sum(ideal for _, ideal in pairs)


def two_dilations(name: str, path: Path, least: int) -> None:
    """The same requests at both, in short turns, as the machine's own speed drifts."""
    latencies_ms: dict[int, list[float]] = {least: [], 4 * least: []}
    cycles: dict[int, list[float]] = {least: [], 4 * least: []}
    for seed, dilation in product(range(TURNS), cycles):
        with Testbed(path, dilation=dilation, seed=seed) as testbed:
            samples = testbed.bench(REQUESTS // TURNS).samples
        latencies_ms[dilation] += [sample.latency_ms or inf for sample in samples]
        cycles[dilation] += [sample.cycles or inf for sample in samples]
    low_ms, high_ms = map(fmean, latencies_ms.values())
    cells = (
        f"{fmean(latencies_ms[k]):.2f} ms at {k} ({fmean(cycles[k]) / 1e6:.3g}e6 cycles)"
        for k in cycles
    )
    print(f"| {name} | {' | '.join(cells)} | {abs(low_ms / high_ms - 1):.1%} |", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print("| CPU a request | dilation | gate | quota alone |\n| --- | --- | --- | --- |")
        for cpu_ms, dilation in DILATIONS.items():
            gate, quota = (error_percent(folder, cpu_ms, protocol) for protocol in ("http", "tcp"))
            print(f"| {cpu_ms:g} ms | {dilation} | {gate:.1f}% | {quota:.1f}% |", flush=True)
        print("\n| app | mean latency | at 4 times the dilation | difference |")
        print("| --- | --- | --- | --- |")
        two_dilations("5 ms of CPU", scenario(folder, 5, 0, "http")[0], 2)
        two_dilations("2 ms of CPU, 20 ms of waiting", scenario(folder, 2, 20, "http")[0], 2)
        two_dilations("Flask on gunicorn", EXAMPLES / "flask.yaml", 4)


if __name__ == "__main__":
    main()
