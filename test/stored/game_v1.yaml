# The paper's linear-quadratic game with the product's defaults.
# Every key is explained in docs/game-file.md; values marked "default" can be left out.
version: 1

# The tracking error e = x - r follows  ė = A e + B_1 u_1 + B_2 u_2.
dynamics:
  A: [[0, 1, -1, 0], [1, 0, 2, 1], [0, -2, 0, 1], [0, 1, 0, -1]]

players:
  player1:
    B: [[0, 0.5], [0, 0], [0, 0], [0.5, 0]]
    value_basis: quadratic   # V = eᵀ P e (default)
    cost_basis: diagonal     # Q = Σ Q[j,j] e_j² (default)
    r00: 1                   # R[0,0], which fixes the scale of the cost (default)
    prior:                   # Beliefs about the cost; the prior on P follows by Monte Carlo.
      Q: {mean: [1, 0.4, 3, 1], std: [1, 0.4, 3, 1]}
      R: {mean: [1], std: [1]}   # R[1,1]
    true_cost: {Q: [1.6, 0.7, 2.1, 0.6], R: [1, 1.4]}   # Only for simulation.
  player2:
    B: [[0, 0], [0, 0.5], [0.5, 0], [0, 0]]
    prior:
      Q: {mean: [1, 0.6666666666666666, 1, 2], std: [1, 0.6666666666666666, 1, 2]}
      R: {mean: [0.5], std: [0.5]}
    true_cost: {Q: [0.7, 1.1, 1.5, 2.8], R: [1, 0.35]}

estimator:
  method: noise_aware        # Learns the noise from the data (default); or paper.
  derivative: model          # Where ẋ comes from: model (default), measured or difference.
  window: 0.05               # s; samples are averaged over this long (default).
  forgetting_time: null      # s; null (default) never forgets.

# Without fields, a topic is a std_msgs/Float64MultiArray. Columns are those of a CSV log.
signals:
  state: {topic: state, columns: [x0, x1, x2, x3]}
  reference: {topic: reference, columns: [r0, r1, r2, r3], optional: true}   # Zero if absent.
  inputs:
    player1: {topic: u1, columns: [u1_0, u1_1]}
    player2: {topic: u2, columns: [u2_0, u2_1]}
  tolerance: 0.05            # s; messages further apart are not paired (default).
  timeout: 0.5               # s; a topic is silent after this long (default).

forecast:
  rate: 5                    # Hz (default); 0 for none.
  envelope: calibrated       # Covers states and inputs (default); or scenario, the paper's.
  epsilon: 0.05              # The chance that a draw leaves the envelope (default) ...
  beta: 0.01                 # ... holds with confidence 1 - beta (default).
  points: 41                 # From now to 2 s ahead (default) ...
  step: 0.05                 # ... this many seconds apart (default).

# For `bayesgame simulate` and `bayesgame demo`.
simulation:
  rate: 100                  # Hz
  state_noise: 0.01          # The deviations of the sensors.
  input_noise: 0.05
  episodes:
    - {duration: 6, reference: [0, 0, 0, 0], start: [3, -4, 2, 1.5]}
    - {duration: 6, reference: [1, -2, 2, 1]}
    - {duration: 6, reference: [-2, 1, 3, -2]}
