"""Measuring what a request costs a user's program, on one idle container and with no network."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

from mininet.node import Host

from rpwa_plugin.clock import Clock
from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.experiment.parts import Reporter, check_files, log_folder
from rpwa_plugin.planning import App
from rpwa_plugin.scenario.model import Scenario
from rpwa_plugin.steering import addresses
from rpwa_plugin.system import linux
from rpwa_plugin.testbed import cgroups, images
from rpwa_plugin.testbed.container import Container, container_starter
from rpwa_plugin.testbed.network import ip_batch
from rpwa_plugin.workload.apps import kind_of
from rpwa_plugin.workload.warm_up import Profile

_MOST_S = 30.0  # of requests to one program


def profiles(
    scenario: Scenario, requests: int, reporter: Reporter
) -> Iterator[tuple[str, Profile]]:
    """Of each type in turn. rpwa must know how to ask all of them."""
    check_files(scenario)
    with ExitStack() as stack:
        logs = log_folder(None, stack)
        bundles = stack.enter_context(images.unpacked(scenario.types, reporter.say))
        stack.enter_context(linux.fresh_network())
        group, starter = stack.enter_context(cgroups.run_group()), container_starter(logs)
        stack.callback(starter.stop)
        for number, (name, app_type) in enumerate(scenario.types.items()):
            host, address = Host(f"app{number + 1}"), addresses.nth(addresses.APPS, number)
            stack.callback(host.terminate)
            with linux.network_of(host.pid):
                ip_batch(["link set lo up", f"address add {address}/32 dev lo"])
            app = App(f"{name}-1", name, "", app_type.max_cpu_ghz)
            place = host, address, bundles.get(name), group.child(host.name)
            container = Container(app, app_type, *place, 0.0, Clock(1), starter)
            try:
                container.wait_until_ready(requests, _MOST_S)
            finally:
                container.close()
            assert container.profile
            if container.profile.failure:
                complaint = container.profile.complaint(name)
                raise TestbedError(f"{complaint} Its log is {container.process.log}.")
            yield name, container.profile


def with_programs_only(scenario: Scenario, chosen: str | None) -> Scenario:
    """The types to profile. Raises InputError if there are none."""
    types = {
        name: app_type
        for name, app_type in scenario.types.items()
        if kind_of(app_type).has_gate and chosen in (None, name)
    }
    if not types:
        raise InputError(
            f"{scenario.source}: {f'{chosen!r} is not' if chosen else 'no type is'} a program that "
            "rpwa can ask. It takes a 'command' or an 'image', and 'protocol: http' or a 'request'."
        )
    return replace(scenario, types=types)
