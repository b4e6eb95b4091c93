"""The kinds of app. To add one, subclass `AppKind` in a file of its own, and choose it here."""

from typing import TYPE_CHECKING

from rpwa_plugin.workload.apps.built_in import BuiltIn
from rpwa_plugin.workload.apps.http import HttpProgram
from rpwa_plugin.workload.apps.kind import AppKind
from rpwa_plugin.workload.apps.program import Program

if TYPE_CHECKING:  # every container imports this package, so it stays light
    from rpwa_plugin.scenario import AppType


def kind_of(app_type: "AppType") -> AppKind:
    """How this type's apps are started and asked."""
    if (service := app_type.service) is None:
        request, reply = app_type.messages
        return BuiltIn(request=(*request,), reply=(*reply,))
    if service.protocol == "http":
        return HttpProgram(service.port, "tcp", service.command, service.directory, service.path)
    return Program(service.port, service.protocol, service.command, service.directory)
