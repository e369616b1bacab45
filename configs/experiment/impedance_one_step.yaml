# @package _global_
# A baseline: the same network and training, with no PDE solve after the first linear step.
defaults:
  - impedance
  - _self_

name: impedance_one_step
solver: {iterations: 2, rounds: 1, l_x: [1, 0.003], l_z: [4, 50], rho: [4, 50], lam: [4, 1]}
evaluation: {baselines: {one_step_network: null}}
