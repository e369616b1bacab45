# @package _global_
# A baseline: the same network and training, with no PDE solve after the first linear step.
defaults:
  - impedance
  - _self_

name: impedance_one_step
solver:
  {iterations: 2, rounds: 1, newton: false,
   l_x: [1, 0.001], l_z: [16, 1000], rho: [16, 50], lam: [16, 1]}
evaluation: {baselines: {one_step_network: null}}
