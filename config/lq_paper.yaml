# The paper's linear-quadratic game, update and forecast, exactly.
# Use it to reproduce the paper. On real sensors this update is biased; use lq.yaml there.
version: 1

dynamics:
  A: [[0, 1, -1, 0], [1, 0, 2, 1], [0, -2, 0, 1], [0, 1, 0, -1]]

players:
  player1:
    B: [[0, 0.5], [0, 0], [0, 0], [0.5, 0]]
    prior:
      # The Nash P of the nominal costs (upper triangle by rows), then diag(Q) and R[1,1].
      mean: [2.751961396837, 1.966986129599, 0.4486921909965, 0.8849807471566,
             2.510843346467, -0.112621803162, 0.6640941737141,
             1.856567348482, 0.8896133989802, 1.293555173095,
             1, 0.4, 3, 1, 1]
      covariance: 4                   # Times the identity.
    noise_covariance: [1, 0.2, 0.2]   # Σ: the HJB row, then one row per input.
    true_cost: {Q: [1.6, 0.7, 2.1, 0.6], R: [1, 1.4]}
  player2:
    B: [[0, 0], [0, 0.5], [0.5, 0], [0, 0]]
    prior:
      mean: [1.838167472811, 1.39682816937, 0.4337495209499, 0.546394364805,
             2.011463542987, 0.272343547822, 0.6261313130169,
             1.545450055965, 1.102446670919, 1.781605817249,
             1, 0.6666666666667, 1, 2, 0.5]
      covariance: 4
    noise_covariance: [1, 0.2, 0.2]
    true_cost: {Q: [0.7, 1.1, 1.5, 2.8], R: [1, 0.35]}
    policy: true_cost                 # The paper forecasts as player 2, who knows its own policy.

estimator:
  method: paper

signals:
  state: {topic: state, columns: [x0, x1, x2, x3]}
  reference: {topic: reference, columns: [r0, r1, r2, r3], optional: true}
  inputs:
    player1: {topic: u1, columns: [u1_0, u1_1]}
    player2: {topic: u2, columns: [u2_0, u2_1]}

# 60 points of 4 states make d = 480 bounds, for which 10,000 rollouts give ε = 0.0531.
forecast:
  rate: 2
  envelope: scenario
  reference: hold
  rollouts: 10000
  beta: 0.01
  points: 60
  step: 0.1
  certify_inputs: false
  motor_noise: false
  state_noise: false

simulation:
  rate: 100
  episodes:
    - {duration: 6, reference: [0, 0, 0, 0], start: [3, -4, 2, 1.5]}
    - {duration: 6, reference: [1, -2, 2, 1]}
    - {duration: 6, reference: [-2, 1, 3, -2]}
