"""The failures that a user can act on. Each carries the exit status of the command line."""


class RpwaError(Exception):
    """A failure whose message says what is wrong and what to do about it."""

    exit_status = 4


class InputError(RpwaError):
    """A file or an argument is wrong."""

    exit_status = 2


class NoPlanError(RpwaError):
    """The method finds no plan for this scenario."""

    exit_status = 3


class InvalidPlanError(NoPlanError):
    """The method's plan breaks a constraint. That is the method's fault: a plan may well exist."""


class TestbedError(RpwaError):
    """The machine lacks something, or a part of the testbed failed."""

    __test__ = False  # pytest would collect it by its name
    exit_status = 4
