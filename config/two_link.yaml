# A person and a robot move a two-link arm in a horizontal plane, each with a torque at both joints:
#   M(q) q'' + C(q, q') + d q' = human + robot
version: 1

states:
  - {name: shoulder, unit: rad}
  - {name: elbow, unit: rad}
  - {name: shoulder_rate, unit: rad/s}
  - {name: elbow_rate, unit: rad/s}

constants:
  a1: 0.7                    # kg m²: the inertias, as M = [[a1 + 2 a2 cos, a3 + a2 cos], [., a3]]
  a2: 0.12
  a3: 0.25
  d: 0.5                     # N m s/rad
  bend: 1.2                  # rad: the elbow's angle at the goal, where the state is zero

definitions:                 # Each may use the states, the constants and the lines above it.
  m11: a1 + 2*a2*cos(bend + elbow)
  m12: a3 + a2*cos(bend + elbow)
  det: m11*a3 - m12^2
  h: a2*sin(bend + elbow)
  free1: h*elbow_rate*(2*shoulder_rate + elbow_rate) - d*shoulder_rate
  free2: -h*shoulder_rate^2 - d*elbow_rate

dynamics:
  f:
    - shoulder_rate
    - elbow_rate
    - (a3*free1 - m12*free2) / det
    - (m11*free2 - m12*free1) / det

domain: [[-0.5, 0.5], [-0.5, 0.5], [-1.2, 1.2], [-1.2, 1.2]]

players:
  human:
    g: &torques [[0, 0], [0, 0], [a3/det, -m12/det], [-m12/det, m11/det]]
    inputs: [{name: human_shoulder, unit: N m}, {name: human_elbow, unit: N m}]
    value_basis: &cubic {kind: polynomial, degree: 3}
    prior: &beliefs
      Q: {mean: [10, 10, 1, 1], std: [10, 10, 1, 1]}
      R: {mean: 1, std: 0.01}
    true_cost: {Q: [16, 6, 1.5, 0.6]}
  robot:
    g: *torques
    inputs: [{name: robot_shoulder, unit: N m}, {name: robot_elbow, unit: N m}]
    value_basis: *cubic
    prior: *beliefs
    true_cost: {Q: [7, 13, 0.8, 1.6]}

estimator:
  prior_draws: 50

simulation:
  rate: 200
  state_noise: [0.001, 0.001, 0.005, 0.005]
  input_noise: 0.02
  episodes:                  # Releases from six postures.
    - {duration: 2, start: [0.4, 0.3, 0, 0]}
    - {duration: 2, start: [-0.4, 0.4, 0, 0], pause: 0.5}
    - {duration: 2, start: [0.1, -0.4, 0.8, 0], pause: 0.5}
    - {duration: 2, start: [-0.3, -0.3, 0, 1], pause: 0.5}
    - {duration: 2, start: [0.3, -0.1, -1, -1], pause: 0.5}
    - {duration: 2, start: [0, 0.2, -0.8, 1], pause: 0.5}
