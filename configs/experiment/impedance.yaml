# @package _global_
# Impedance tomography, trained on simulated tanks alone. Three rounds take a PDE solve each.
defaults:
  - override /physics: impedance
  - override /prior: fields
  - override /solver: metric
  - override /data: tanks
  - override /evaluation: impedance

name: impedance
solver:
  {iterations: 6, rounds: 3, linear: 1, positive: ratio, axes: 64, learned: true,
   l_x: [1, 0.003, 1, 0.003, 1, 0.003], l_z: [4, 50, 0.5, 50, 0.15, 50],
   rho: [4, 50, 0.5, 50, 0.15, 50],
   lam: [4, 1, 0.5, 1, 0.15, 1]}
prior: {width: 32, growth: 32, levels: 3, patch: 2}
training:
  {loss: fields, alpha: 0.5, lr: 5.0e-3, prior_lr: 2.0e-3, muon_lr: 1.0e-2,
   stored: 2048, replays: 600, replay_size: 12, symmetries: []}
trainer: {max_epochs: 18}
