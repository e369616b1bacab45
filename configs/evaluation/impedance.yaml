defaults:
  - basic
  - _self_

metrics: [challenge]
baselines:
  gd: null
  pa_ladmm: null
  # tools/kuopio.py found these options.
  linear_step: {precision: 100.0, gain: 1.0}
  untrained: {precision: 30.0, gain: 1.0}
  gauss_newton_tv: {lam: 0.15, gain: 1.2}
  one_step_network: {}
timed: true
