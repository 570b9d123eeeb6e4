"""What to inspect, and when: the cost of a plan, and the search for the best one."""

from jaxrel.planning.acting.expectation import cost
from jaxrel.planning.deciding.planner import plan
from jaxrel.planning.deciding.plans import Plan
from jaxrel.planning.drawing.futures import futures
from jaxrel.planning.information import monitoring_value, value_of_information
from jaxrel.planning.model.costs import Cost, Costs
from jaxrel.planning.model.futures import Futures
from jaxrel.planning.model.rulebook import Alert, Rulebook, Step
from jaxrel.planning.model.rules import Findings, Rule, Schedule
from jaxrel.planning.policies.adaptive import AdaptivePlan, adaptive_plan
from jaxrel.planning.policies.beliefs import Beliefs, Chain
from jaxrel.planning.policies.policy import Policy
from jaxrel.planning.policies.training import train_policy

__all__ = [
    "AdaptivePlan",
    "Alert",
    "Beliefs",
    "Chain",
    "Cost",
    "Costs",
    "Findings",
    "Futures",
    "Plan",
    "Policy",
    "Rule",
    "Rulebook",
    "Schedule",
    "Step",
    "adaptive_plan",
    "cost",
    "futures",
    "monitoring_value",
    "plan",
    "train_policy",
    "value_of_information",
]
