"""A new plan on the servers that stand, as near as it can be to the plan in force."""

from rpwa_plugin.planning.replan.method import moved_loads, replan

__all__ = ["moved_loads", "replan"]
