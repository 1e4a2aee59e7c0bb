# A person and a robot push one mass in a plane, on the topics that a real robot would publish.
version: 1

states:
  - {name: x, unit: m}
  - {name: y, unit: m}
  - {name: vx, unit: m/s}
  - {name: vy, unit: m/s}

constants:
  m: 4.0                     # kg
  c: 2.0                     # N s/m

dynamics:
  A: [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, -c/m, 0], [0, 0, 0, -c/m]]
  acts_on: state

# Each axis shows only the ratio of Q to R, so a tight belief about R[1,1] sets the scale of y.
players:
  human:
    B: [[0, 0], [0, 0], [1/m, 0], [0, 1/m]]
    inputs: [{name: human_fx, unit: N}, {name: human_fy, unit: N}]
    prior: &beliefs
      Q: {mean: [100, 100, 20, 20], std: [100, 100, 20, 20]}
      R: {mean: 1, std: 0.01}
    true_cost: {Q: [180, 60, 30, 12]}
  robot:
    B: [[0, 0], [0, 0], [1/m, 0], [0, 1/m]]
    inputs: [{name: robot_fx, unit: N}, {name: robot_fy, unit: N}]
    prior: *beliefs
    true_cost: {Q: [70, 150, 10, 35]}

signals:
  state:
    topic: odom
    type: nav_msgs/msg/Odometry
    fields: [pose.pose.position.x, pose.pose.position.y, twist.twist.linear.x, twist.twist.linear.y]
  reference:                 # A goal that is sent only when it changes.
    topic: goal
    type: nav_msgs/msg/Odometry
    fields: [pose.pose.position.x, pose.pose.position.y, twist.twist.linear.x, twist.twist.linear.y]
  inputs:
    human:
      topic: human/wrench
      type: geometry_msgs/msg/WrenchStamped
      fields: [wrench.force.x, wrench.force.y]
    robot:
      topic: robot/wrench
      type: geometry_msgs/msg/WrenchStamped
      fields: [wrench.force.x, wrench.force.y]

forecast:
  bounds: {x: [-0.7, 0.7], y: [-0.7, 0.7]}   # The edge of the table.

view:
  positions: [x, y]
  frame: map
  arrow_scale: 0.06          # m per N

simulation:
  rate: 1000
  topic_rates: {odom: 500, human/wrench: 1000, robot/wrench: 250}
  state_noise: [0.001, 0.001, 0.005, 0.005]
  input_noise: 0.2
  episodes:
    - {duration: 3, reference: [0.5, 0.3, 0, 0], start: [-0.3, -0.4, 0, 0]}
    - {duration: 3, reference: [-0.4, 0.5, 0, 0]}
    - {duration: 3, reference: [-0.5, -0.4, 0, 0]}
    - {duration: 3, reference: [0.4, -0.5, 0, 0]}
    - {duration: 3, reference: [-0.2, 0.4, 0, 0]}
