defaults:
  - basic
  - _self_

metrics: [relative_mse, mse]
baselines:
  gd: null
  mean: {}
  ridge: {}
  lbfgs: {iterations: 200}
