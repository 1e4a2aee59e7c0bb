# A person guides a seven-joint arm that also pursues the goal itself, at 1 kHz on JointState topics.
# The arm compensates gravity, and its geared motors make the joints nearly independent:
#   J q'' = -d q' + human + robot
# For coupled joints, write the inverse of the mass matrix into B, as two_link.yaml does into g.
version: 1

states:
  - {name: q1, unit: rad}
  - {name: q2, unit: rad}
  - {name: q3, unit: rad}
  - {name: q4, unit: rad}
  - {name: q5, unit: rad}
  - {name: q6, unit: rad}
  - {name: q7, unit: rad}
  - {name: v1, unit: rad/s}
  - {name: v2, unit: rad/s}
  - {name: v3, unit: rad/s}
  - {name: v4, unit: rad/s}
  - {name: v5, unit: rad/s}
  - {name: v6, unit: rad/s}
  - {name: v7, unit: rad/s}

constants:
  {J1: 1.6, J2: 1.8, J3: 1.1, J4: 1.2, J5: 0.4, J6: 0.4, J7: 0.25,   # kg m²
   d: 0.8}                                                          # N m s/rad

dynamics:
  f: [v1, v2, v3, v4, v5, v6, v7,
      -d*v1/J1, -d*v2/J2, -d*v3/J3, -d*v4/J4, -d*v5/J5, -d*v6/J6, -d*v7/J7]
  acts_on: state

# Each joint shows only the ratio of Q to R, so a tight belief about R sets the scales.
players:
  human:
    B: &torques
      - &none [0, 0, 0, 0, 0, 0, 0]
      - *none
      - *none
      - *none
      - *none
      - *none
      - *none
      - [1/J1, 0, 0, 0, 0, 0, 0]
      - [0, 1/J2, 0, 0, 0, 0, 0]
      - [0, 0, 1/J3, 0, 0, 0, 0]
      - [0, 0, 0, 1/J4, 0, 0, 0]
      - [0, 0, 0, 0, 1/J5, 0, 0]
      - [0, 0, 0, 0, 0, 1/J6, 0]
      - [0, 0, 0, 0, 0, 0, 1/J7]
    inputs: [human1, human2, human3, human4, human5, human6, human7]
    prior: &beliefs
      Q: {mean: [40, 40, 40, 40, 40, 40, 40, 4, 4, 4, 4, 4, 4, 4],
          std: [40, 40, 40, 40, 40, 40, 40, 4, 4, 4, 4, 4, 4, 4]}
      R: {mean: 1, std: 0.01}
    true_cost: {Q: [70, 55, 30, 45, 20, 15, 10, 6, 5, 3, 4, 2, 1.5, 1]}
  robot:
    B: *torques
    inputs: [robot1, robot2, robot3, robot4, robot5, robot6, robot7]
    prior: *beliefs
    true_cost: {Q: [30, 35, 50, 25, 40, 30, 20, 8, 7, 5, 6, 3, 3, 2]}

signals:
  state:
    topic: joint_states
    type: sensor_msgs/msg/JointState
    fields: &motion
      ["position[j1]", "position[j2]", "position[j3]", "position[j4]",
       "position[j5]", "position[j6]", "position[j7]",
       "velocity[j1]", "velocity[j2]", "velocity[j3]", "velocity[j4]",
       "velocity[j5]", "velocity[j6]", "velocity[j7]"]
  reference: {topic: goal, type: sensor_msgs/msg/JointState, fields: *motion}
  inputs:
    human:                   # As an arm with torque sensors estimates it.
      topic: external_torques
      type: sensor_msgs/msg/JointState
      fields: &efforts
        ["effort[j1]", "effort[j2]", "effort[j3]", "effort[j4]",
         "effort[j5]", "effort[j6]", "effort[j7]"]
    robot: {topic: joint_states, fields: *efforts}

forecast:
  points: 21                 # 1 s ahead.

simulation:
  rate: 1000
  state_noise: [0.0002, 0.0002, 0.0002, 0.0002, 0.0002, 0.0002, 0.0002,
                0.005, 0.005, 0.005, 0.005, 0.005, 0.005, 0.005]
  input_noise: 0.05
  episodes:                  # The goals must differ in every direction, to tell the joints apart.
    - {duration: 2, reference: [-0.6, 0.7, -0.4, -0.4, 0.2, 0.5, -0.3, 0, 0, 0, 0, 0, 0, 0]}
    - {duration: 2, reference: [-0.5, 0.3, 0.6, -0.5, 0.7, 0.7, 0.3, 0, 0, 0, 0, 0, 0, 0]}
    - {duration: 2, reference: [0.1, -0.3, 0.3, 0.2, -0.5, -0.1, -0.2, 0, 0, 0, 0, 0, 0, 0]}
    - {duration: 2, reference: [0.8, 0.2, 0.7, -0.7, 0.7, -0.7, 0.1, 0, 0, 0, 0, 0, 0, 0]}
    - {duration: 2, reference: [0.3, 0.7, -0.3, -0.7, -0.4, 0.6, -0.1, 0, 0, 0, 0, 0, 0, 0]}
    - {duration: 2, reference: [0.5, -0.6, -0.2, -0.7, -0.5, -0.7, -0.1, 0, 0, 0, 0, 0, 0, 0]}
    - {duration: 2, reference: [0.8, 0.7, 0.6, 0.3, -0.4, -0.6, -0.4, 0, 0, 0, 0, 0, 0, 0]}
    - {duration: 2, reference: [0.0, -0.7, 0.0, -0.7, 0.7, 0.6, 0.1, 0, 0, 0, 0, 0, 0, 0]}
    - {duration: 2, reference: [-0.7, -0.5, -0.8, 0.4, 0.0, 0.1, 0.7, 0, 0, 0, 0, 0, 0, 0]}
    - {duration: 2, reference: [-0.5, 0.1, 0.0, 0.2, 0.3, -0.2, -0.6, 0, 0, 0, 0, 0, 0, 0]}
