"""Describes a release's public API. Run it with that release on the path."""

import importlib
import inspect
import json

import typer

MODULES = ["", ".planning", ".planning.replan", ".report", ".scenario", ".steering.app"]
ALSO = ["rpwa_plugin.errors:InputError", "rpwa_plugin.cli:main", "rpwa_plugin.cli.mn.hooks:install"]
# Of these classes, the docs give only some members, and all others are internal.
DOCUMENTED = {
    "Testbed": "attach measure plan deploy bench apply client service net dilation",
    "Results": "trusted passed summary save",
    "RpwaSteering": "route",
}


def find(name):
    module, path = name.split(":")
    found = importlib.import_module(module)
    for part in path.split("."):
        found = getattr(found, part)
    return found


def arguments(function):
    """Each parameter as [name, kind, default], or None for what can't be called."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, "" if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def flags(command):
    return sorted(flag for option in command.params for flag in option.opts if flag[0] == "-")


def describe():
    names = list(ALSO)
    for module in (f"rpwa_plugin{suffix}" for suffix in MODULES):
        names += [f"{module}:{name}" for name in importlib.import_module(module).__all__]
    for name in list(names):
        if inspect.isclass(found := find(name)):
            members = DOCUMENTED.get(found.__name__, "").split() or list(vars(found))
            names += [f"{name}.{member}" for member in members if member[0] != "_"]
    commands = typer.main.get_command(find("rpwa_plugin.cli:app")).commands
    return {
        "names": {name: arguments(find(name)) for name in names},
        "flags": {verb: flags(command) for verb, command in commands.items()},
    }


if __name__ == "__main__":
    print(json.dumps(describe()))
