"""Says where a process can be discovered in ROS, and keeps a demo out of a lab's network."""

import os
import random
from collections.abc import Mapping

# Labs mostly use the low domains, and the ports of those above 101 may be taken on Linux.
_SPARE_DOMAINS = range(20, 101)


def current_domain(environment: Mapping[str, str] = os.environ) -> str:
    """Return the ROS domain that this environment selects."""
    return environment.get("ROS_DOMAIN_ID") or "0"


def isolating_variables(
    domain: int | None, environment: Mapping[str, str] = os.environ
) -> dict[str, str]:
    """Return the environment variables that keep nodes on this machine, in the given domain.

    Without a domain, one is drawn that differs from the current one.
    """
    if domain is None:
        current = current_domain(environment)
        domain = random.choice([each for each in _SPARE_DOMAINS if str(each) != current])
    variables = {
        "ROS_DOMAIN_ID": str(domain),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_STATIC_PEERS": "",
    }
    if _lacks_discovery_range(environment):
        variables["ROS_LOCALHOST_ONLY"] = "1"
    return variables


def keep_local(domain: int | None = None) -> None:
    """Keep this process and its children on this machine, in a domain of their own."""
    os.environ.update(isolating_variables(domain))


def stay_local_by_default() -> None:
    """Keep traffic on this machine unless the environment says otherwise, as a sourced ROS does."""
    os.environ.setdefault("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")


def describe_discovery(environment: Mapping[str, str] = os.environ, who: str = "This node") -> str:
    """Return how far a node's discovery reaches, for a user who waits for a publisher."""
    if _lacks_discovery_range(environment) or environment.get("ROS_LOCALHOST_ONLY") == "1":
        variable = "ROS_LOCALHOST_ONLY"
        network_wide = "0"
    else:
        variable = "ROS_AUTOMATIC_DISCOVERY_RANGE"
        network_wide = "SUBNET"
    value = environment.get(variable) or network_wide
    place = f"{who} is in ROS_DOMAIN_ID {current_domain(environment)} with {variable}={value}"
    if value == network_wide:
        return f"{place}; the robot must be in the same domain, and on the same network"
    return (
        f"{place}; for a robot on another computer, use its domain and set "
        f"{variable}={network_wide} on both"
    )


def _lacks_discovery_range(environment: Mapping[str, str]) -> bool:
    return environment.get("ROS_DISTRO") == "humble"
