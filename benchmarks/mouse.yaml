# A person follows a target with a mouse: y' = u. Nothing measures u.
states: [y]
dynamics: {A: [[0]], acts_on: state}
players:
  human:
    B: [[1]]
    prior: {Q: {mean: [10], std: [100]}}
signals:
  reference: {topic: reference}
  unmeasured: [human]
