"""The words of the prompt's `rpwa` command."""

import argparse
import shlex
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario import AppDown, Change, Demand, LinkDelay, LinkDown, LinkUp, ServerDown
from rpwa_plugin.scenario.units import parse_time_ms

HELP = """\
rpwa measure [SCENARIO]   probe the links
rpwa plan [SCENARIO]      plan from the measured delays   [--method M] [--time-limit S]
                                                          [--work-limit N] [--headroom PERCENT]
rpwa deploy [SCENARIO]    start the apps and steer        [--plan FILE]
rpwa bench [SCENARIO]     offer load and show latencies   [--requests N] [--duration T]
                                                          [--seed N] [-o DIR] [--force]
                                                          [--no-replan] [--no-report]
rpwa run [SCENARIO]       all four, with all their options and --check
rpwa event link A B down|up|DELAY     change something now, or with --at T in the next bench
rpwa event server SITE down
rpwa event app NAME down
rpwa event demand AP TYPE RATE
rpwa status               hosts, services and apps
rpwa flows [SWITCH]       the steering rules, with their counters
rpwa detach               remove all that rpwa added to the network

Each stage runs those before it, if they haven't run. Name the SCENARIO once. With it go
--dilation K, --app FILE and --controller os-ken|ryu."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.rstrip('.')}. `rpwa help` lists the commands.")


def parse(words: list[str]) -> argparse.Namespace:
    def group() -> _Parser:
        return _Parser(add_help=False)

    stage, plan, deploy, bench = group(), group(), group(), group()
    stage.add_argument("scenario", nargs="?", type=Path)
    stage.add_argument("--dilation")
    stage.add_argument("--app", action="append", type=Path, default=[])
    stage.add_argument("--controller")
    plan.add_argument("--method", default="rpwa-d")
    plan.add_argument("--time-limit", type=float)
    plan.add_argument("--work-limit", type=int)
    plan.add_argument("--headroom", type=float, default=0.0)
    deploy.add_argument("--plan", type=Path)
    bench.add_argument("--requests", type=int)
    bench.add_argument("--duration")
    bench.add_argument("--seed", type=int)
    bench.add_argument("-o", "--output", type=Path)
    bench.add_argument("--force", action="store_true")
    bench.add_argument("--no-replan", action="store_true")
    bench.add_argument("--no-report", action="store_true")

    parser = _Parser(prog="rpwa", add_help=False)
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="COMMAND")

    def verb(name: str, *parents: _Parser) -> argparse.ArgumentParser:
        return verbs.add_parser(name, parents=parents, add_help=False)

    verb("measure", stage)
    verb("plan", stage, plan)
    verb("deploy", stage, deploy)
    verb("bench", stage, bench)
    verb("run", stage, plan, deploy, bench).add_argument("--check", action="store_true")
    verb("flows").add_argument("switch", nargs="?")
    event = verb("event")
    event.add_argument("words", nargs="+", metavar="CHANGE")
    event.add_argument("--at")
    verb("status")
    verb("detach")
    return parser.parse_args(words)


def change_from(words: list[str]) -> Change:
    with suppress(ValueError):
        match words:
            case ["link", a, b, "down"]:
                return LinkDown(a, b)
            case ["link", a, b, "up"]:
                return LinkUp(a, b)
            case ["link", a, b, delay]:
                return LinkDelay(a, b, parse_time_ms(delay))
            case ["server", name, "down"]:
                return ServerDown(name)
            case ["app", name, "down"]:
                return AppDown(name)
            case ["demand", ap, kind, rate]:
                return Demand({(ap, kind): float(rate)})
    raise InputError(
        f"{shlex.join(words)!r} is not a change. Write `link A B down`, `link A B up`, "
        "`link A B 5ms`, `server SITE down`, `app NAME down` or `demand AP TYPE 120`."
    )


def planning_options(asked: argparse.Namespace) -> dict[str, object]:
    return {
        "time_limit_s": asked.time_limit,
        "work_limit": asked.work_limit,
        "headroom_percent": asked.headroom,
    }
