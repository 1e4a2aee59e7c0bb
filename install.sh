#!/usr/bin/env bash
# Installs this package in a ROS workspace. Run it in the workspace's folder, with ROS sourced:
#
#   src/bayesgame_ros/install.sh [--no-rosdep] [ARGUMENTS OF colcon build]
#
# package.xml lists what comes from the system, and setup.cfg what comes from pip.
# PYTHON names the interpreter that ROS was built for, if that is not /usr/bin/python3.
set -euo pipefail

package=$(cd "$(dirname "$0")" && pwd -P)
workspace=$(pwd -P)
python=${PYTHON:-/usr/bin/python3}
venv=$workspace/.venv-bayesgame  # CMakeLists.txt looks for it under this name.

fail() {
  echo "error: $*" >&2
  exit 2
}

announce() {
  echo "==> $*"
}

check_preconditions() {
  [[ -d src && $workspace != "$package" ]] ||
    fail "$workspace is no workspace; run this in the folder that holds src/"
  [[ $workspace != *[[:space:]]* ]] ||
    fail "an executable cannot name a Python whose path has a space; move the workspace"
  "$python" -c "import rclpy" ||
    fail "$python cannot import rclpy; source /opt/ros/<distribution>/setup.bash," \
      "or set PYTHON to the interpreter that ROS was built for"
  command -v colcon >/dev/null ||
    fail "colcon is missing; run \`sudo apt install ros-dev-tools\`"
}

install_system_packages() {
  announce "Installing the system's packages"
  rosdep install --from-paths "$package" --ignore-src --default-yes ||
    fail "rosdep failed; if it is new here, run \`sudo rosdep init\` and \`rosdep update\`." \
      "--no-rosdep leaves this step out"
}

# ROS's messages are compiled against the system's NumPy, so its major version must stay.
print_requirements() {
  "$python" -s - "$package/setup.cfg" <<'PYTHON'
import configparser
import sys

import numpy

setup = configparser.ConfigParser()
setup.read(sys.argv[1])
print(setup["options"]["install_requires"])
print(setup["options.extras_require"]["workspace"])
major = int(numpy.__version__.partition(".")[0])
print(f"numpy<{major + 1}")
PYTHON
}

install_python_packages() {
  announce "Installing Python's packages into $venv"
  "$python" -m venv --system-site-packages "$venv"
  print_requirements >"$venv/requirements.txt"
  "$venv/bin/python" -m pip install --quiet --requirement "$venv/requirements.txt"
}

build() {
  announce "Building"
  colcon build --packages-select bayesgame_ros \
    --cmake-args "-DPython3_EXECUTABLE=$venv/bin/python" "$@"
}

compile_and_check() {
  set +u  # colcon's scripts read variables that are not set.
  source install/local_setup.bash
  announce "Compiling"
  bayesgame prepare || true  # The doctor names the cause.
  announce "Checking"
  bayesgame doctor
}

use_rosdep=true
if [[ ${1:-} == --no-rosdep ]]; then
  use_rosdep=false
  shift
fi

check_preconditions
if $use_rosdep; then
  install_system_packages
fi
install_python_packages
build "$@"
compile_and_check
announce "Done. In each terminal, run: source $workspace/install/setup.bash"
