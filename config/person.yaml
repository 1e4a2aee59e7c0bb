# The steering wheel with a simulated person who has several habits, and a small probing torque:
#   J angle'' = -D angle' + human_torque + robot_torque + probe
# docs/trials.md explains the design of this trial.
version: 1

states:
  - {name: angle, unit: rad}
  - {name: rate, unit: rad/s}

constants:
  J: 0.0491483               # kg m²
  D: 0.3                     # N m s/rad

dynamics:
  A: [[0, 1], [0, -D/J]]
  acts_on: state

disturbances:
  probe:                     # Its topic and its column are named like it.
    B: [[0], [1/J]]

players:
  human:
    B: [[0], [1/J]]
    inputs: [{name: human_torque, unit: N m}]
    prior: &wide
      Q: {mean: [4, 4], std: [30, 10]}
    delay: auto              # s; the evidence decides (default), or give a known value.
    feedforward: auto        # The share of the torque that the reference needs.
    offset: auto             # N m
    integral: auto           # N m/(rad s)
    true_cost: {Q: [8, 0.15]}
    true_habits: {delay: 0.15, feedforward: 0.6, offset: 0.15}   # Only for simulation.
  robot:
    B: [[0], [1/J]]
    inputs: [{name: robot_torque, unit: N m}]
    prior: *wide
    true_cost: {Q: [12, 0.8]}

signals:
  state: {topic: state}
  reference: {topic: reference}
  inputs:
    human: {topic: human_torque}
    robot: {topic: robot_torque}

forecast:
  points: 21                 # 1 s ahead.

simulation:
  rate: 100
  state_noise: [0.001, 0.01]
  input_noise: [0.02, 0.01]
  motor_noise: [0.05, 0]     # N m ...
  motor_noise_time: 0.3      # ... which drifts over this many seconds.
  episodes:
    - {duration: 60}
  waves:                     # Sums of sines in rad/s, with phases from the seed.
    angle:
      frequencies: [0.4, 0.55, 0.76, 1.04, 1.43, 1.96, 2.7, 3.71, 5.09, 7]
      amplitudes: [0.29, 0.28, 0.27, 0.25, 0.22, 0.18, 0.15, 0.11, 0.085, 0.063]
    rate: {rate_of: angle}
    probe:                   # Between the reference's frequencies.
      frequencies: [0.46, 0.63, 0.87, 1.2, 1.64, 2.25, 3.1, 4.27, 5.85, 8.05]
      amplitudes: 0.1          # N m
