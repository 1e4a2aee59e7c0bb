"""Reads what the package needs from setup.cfg and package.xml, which are the only lists of it."""

import configparser
import shlex
import sys
from xml.etree import ElementTree

from bayesgame_ros.support.resources import share_directory

_INTERFACE_SUFFIXES = ("_msgs", "_srvs", "_interfaces")


def pip_requirements(extra: str | None = None) -> list[str]:
    """Return the requirements of every installation, or those that an extra adds."""
    setup = configparser.ConfigParser()
    setup.read_string((share_directory() / "setup.cfg").read_text(encoding="utf-8"))
    if extra is None:
        return setup["options"]["install_requires"].split()
    return setup["options.extras_require"][extra].split()


def interface_packages() -> list[str]:
    """Return the packages of ROS messages and services that the nodes use."""
    manifest = ElementTree.parse(share_directory() / "package.xml")
    entries = [*manifest.iter("depend"), *manifest.iter("exec_depend")]
    names = [entry.text or "" for entry in entries]
    return [name for name in names if name.endswith(_INTERFACE_SUFFIXES)]


def how_to_install(*pip_arguments: str) -> str:
    """Return the cure for packages that are missing or broken.

    In a workspace, pip alone could replace the NumPy that ROS's messages were compiled against.
    """
    command = shlex.join([sys.executable, "-m", "pip", "install", *pip_arguments])
    return f"In a ROS workspace, run this package's install.sh. Elsewhere, run `{command}`."
