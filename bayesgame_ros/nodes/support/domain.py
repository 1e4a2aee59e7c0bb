"""Where this process can be heard in ROS, and how a demo keeps out of a lab's network."""

import os
import random
from collections.abc import Mapping


def present_domain(environment: Mapping[str, str] = os.environ) -> str:
    return environment.get("ROS_DOMAIN_ID") or "0"


def apart(domain: int | None, environment: Mapping[str, str] = os.environ) -> dict[str, str]:
    """The variables that keep nodes on this machine; by default in another domain than now."""
    others = [each for each in range(20, 101) if str(each) != present_domain(environment)]
    variables = {
        "ROS_DOMAIN_ID": str(random.choice(others) if domain is None else domain),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_STATIC_PEERS": "",
    }
    return variables | ({"ROS_LOCALHOST_ONLY": "1"} if _is_humble(environment) else {})


def reach(environment: Mapping[str, str] = os.environ) -> str:
    """For whoever waits for a publisher in vain."""
    name, cure = "ROS_AUTOMATIC_DISCOVERY_RANGE", "SUBNET"
    value = environment.get(name) or cure
    if _is_humble(environment) or environment.get("ROS_LOCALHOST_ONLY") == "1":
        name, cure = "ROS_LOCALHOST_ONLY", "0"
        value = environment.get(name) or cure
    text = f"This node is in ROS_DOMAIN_ID {present_domain(environment)} with {name}={value}"
    if value == cure:
        return f"{text}; the robot must be in the same domain, and on the same network"
    return f"{text}; for a robot on another computer, use its domain and set {name}={cure} on both"


def _is_humble(environment: Mapping[str, str]) -> bool:
    """It knows no discovery range."""
    return environment.get("ROS_DISTRO") == "humble"
