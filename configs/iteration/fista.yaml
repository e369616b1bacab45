defaults:
  - ista
  - _self_

_target_: paladmm.Fista
beta: 0.3 # the momentum
