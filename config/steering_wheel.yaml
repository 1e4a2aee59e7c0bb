# A person and a robot steer one wheel along a moving reference:
#   J angle'' = -D angle' + human_torque + robot_torque
version: 1

states:
  - {name: angle, unit: rad}
  - {name: rate, unit: rad/s}

constants:
  J: 0.0491483               # kg m²
  D: 0.3                     # N m s/rad

dynamics:
  A: [[0, 1], [0, -D/J]]
  acts_on: state             # Damping acts on the wheel's own rate, not on the tracking error.

players:
  human:
    B: [[0], [1/J]]
    inputs: [{name: human_torque, unit: N m}]
    prior: &wide             # The same for both players, and too wide to favour any answer.
      Q: {mean: [4, 4], std: [30, 10]}
  robot:
    B: [[0], [1/J]]
    inputs: [{name: robot_torque, unit: N m}]
    prior: *wide

# CSV columns default to the names above, and reference_<name> for the reference.
signals:
  state: {topic: state}
  reference: {topic: reference}
  inputs:
    human: {topic: human_torque}
    robot: {topic: robot_torque}

forecast:
  points: 21                 # 1 s ahead.
