"""What to inspect, and when: the cost of a plan, and the search for the best one."""

from jaxrel.planning.adaptive import AdaptivePlan, adaptive_plan
from jaxrel.planning.beliefs import Beliefs, Chain
from jaxrel.planning.costs import Cost, Costs
from jaxrel.planning.expectation import cost
from jaxrel.planning.futures import Futures, futures
from jaxrel.planning.information import monitoring_value, value_of_information
from jaxrel.planning.plans import Plan, plan
from jaxrel.planning.policy import Policy
from jaxrel.planning.rules import Schedule
from jaxrel.planning.training import train_policy

__all__ = [
    "AdaptivePlan",
    "Beliefs",
    "Chain",
    "Cost",
    "Costs",
    "Futures",
    "Plan",
    "Policy",
    "Schedule",
    "adaptive_plan",
    "cost",
    "futures",
    "monitoring_value",
    "plan",
    "train_policy",
    "value_of_information",
]
