defaults:
  - basic
  - _self_

metrics: [challenge]
baselines:
  gd: null
  pa_ladmm: null
timed: true
