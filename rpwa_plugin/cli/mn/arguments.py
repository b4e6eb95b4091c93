"""The words of the prompt's `rpwa` command."""

import argparse
from pathlib import Path
from typing import NoReturn

from rpwa_plugin.errors import InputError

HELP = """\
rpwa measure [SCENARIO]   probe the links
rpwa plan [SCENARIO]      plan from the measured delays   [--method M] [--time-limit S]
rpwa deploy [SCENARIO]    start the apps and steer        [--plan FILE]
rpwa bench [SCENARIO]     offer load and show latencies   [--requests N] [--duration T]
                                                          [--seed N] [-o DIR] [--force]
rpwa run [SCENARIO]       all four, with all their options and --check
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
    deploy.add_argument("--plan", type=Path)
    bench.add_argument("--requests", type=int)
    bench.add_argument("--duration")
    bench.add_argument("--seed", type=int)
    bench.add_argument("-o", "--output", type=Path)
    bench.add_argument("--force", action="store_true")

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
    verb("status")
    verb("detach")
    return parser.parse_args(words)
