defaults:
  - replay
  - _self_

differentiation: exact # the PDE gradient's dependence on x is carried
