# The steering wheel of person.yaml, with a robot that is advised to make up what the person does not:
#   J angle'' = -D angle' + human_torque + robot_torque + probe
# docs/advice.md explains it. In `bayesgame demo assist`, the person tires, recovers and lets go.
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
  probe:
    B: [[0], [1/J]]

players:
  human:
    B: [[0], [1/J]]
    inputs: [{name: human_torque, unit: N m}]
    prior: &wide
      Q: {mean: [4, 4], std: [30, 10]}
    true_cost: {Q: [14, 0.3]}
    true_habits: {delay: 0.1}
  robot:
    B: [[0], [1/J]]
    inputs: [{name: robot_torque, unit: N m}]
    prior: *wide
    true_cost: {Q: [6, 0.7]}   # The demo's controller falls back on the gain of this cost.

estimator:
  forgetting_time: 5         # s. Without it, the estimate cannot follow a person who changes.

advice:
  robot: robot               # The player that is advised.
  partner: human
  team_cost: {Q: [20, 1]}    # What the two should weigh together.
  min_cost: {Q: [1, 0.05]}   # What the robot weighs at least.
  latency: 0.01              # s, from the state to the robot's torque.
  risk: 0.01
  ramp: 1                    # s over which the gain moves to a new value.

signals:                     # With stamps, so that a busy machine does not bend the time.
  state: {topic: joint_states, type: &joints sensor_msgs/msg/JointState,
          fields: &motion ["position[wheel]", "velocity[wheel]"]}
  reference: {topic: goal, type: *joints, fields: *motion}
  inputs:
    human: {topic: human_torque, type: *joints, fields: &torque ["effort[wheel]"]}
    robot: {topic: joint_states, fields: *torque}
  disturbances:
    probe: {topic: probe, type: *joints, fields: *torque}

forecast:
  points: 21                 # 1 s ahead.

simulation:
  rate: 100
  state_noise: [0.001, 0.01]
  input_noise: [0.02, 0.01]
  motor_noise: [0.05, 0]     # N m
  episodes:
    - {duration: 80}
  waves:                     # Sums of sines in rad/s, with phases from the seed.
    angle:
      frequencies: [0.4, 0.55, 0.76, 1.04, 1.43, 1.96, 2.7, 3.71, 5.09, 7]
      amplitudes: [0.29, 0.28, 0.27, 0.25, 0.22, 0.18, 0.15, 0.11, 0.085, 0.063]
    rate: {rate_of: angle}
    probe:                   # Between the reference's frequencies.
      frequencies: [0.46, 0.63, 0.87, 1.2, 1.64, 2.25, 3.1, 4.27, 5.85, 8.05]
      amplitudes: 0.1        # N m
