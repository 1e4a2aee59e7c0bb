# The paper's nonlinear game: the authority of the two players alternates along one state.
version: 1

constants: {b0: 2.0, beta: 0.3}

dynamics:
  f: ["(-0.5*x0 - 0.3*x0^3) / (b0*(1 + beta*x0^2))"]

domain: [[-5, 5]]            # The range of each state's error that the bases cover.

players:
  player1:
    g: [["(1.2 + 0.8*sin(1.5*x0)) / (b0*(1 + beta*x0^2))"]]
    value_basis: {kind: legendre, degree: 11}   # Ten terms: degrees 2 to 11.
    prior:
      Q: {mean: 1.0, std: 0.7071}
    noise_covariance: [1, 0.2]                  # Only for estimator.method: paper.
    true_cost: {Q: 1.4}
  player2:
    g: [["(1.0 - 0.7*sin(1.5*x0 + pi/3)) / (b0*(1 + beta*x0^2))"]]
    value_basis: {kind: legendre, degree: 11}
    prior:
      Q: {mean: 0.3, std: 0.4243}
    noise_covariance: [1, 0.2]
    true_cost: {Q: 0.5}

signals:
  state: {topic: state, columns: [x0]}
  inputs:
    player1: {topic: u1, columns: [u1_0]}
    player2: {topic: u2, columns: [u2_0]}

simulation:
  rate: 100
  value_basis: {kind: legendre, degree: 23}     # Nearer the exact game than the estimator's.
  state_noise: 0.002
  input_noise: 0.01
  episodes:
    - {duration: 4, start: [4]}
    - {duration: 4, start: [-4], pause: 0.5}
