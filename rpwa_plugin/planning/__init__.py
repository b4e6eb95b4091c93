"""From a scenario and its path delays to a plan. docs/planning.md describes this API."""

from rpwa_plugin.planning.budget import Progress
from rpwa_plugin.planning.methods import METHODS, check_method
from rpwa_plugin.planning.plan import App, Assignment, Plan, Server
from rpwa_plugin.planning.plan_file import plan_json, read_plan
from rpwa_plugin.planning.planner import make_plan
from rpwa_plugin.planning.problem import Instance, Problem, Solution
from rpwa_plugin.planning.queueing import repredict
from rpwa_plugin.planning.verify import Fault, verify_plan

__all__ = [
    "METHODS",
    "App",
    "Assignment",
    "Fault",
    "Instance",
    "Plan",
    "Problem",
    "Progress",
    "Server",
    "Solution",
    "check_method",
    "make_plan",
    "plan_json",
    "read_plan",
    "repredict",
    "verify_plan",
]
