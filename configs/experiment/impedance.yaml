# @package _global_
# Impedance tomography, trained on simulated tanks alone. Five rounds take a PDE solve each.
defaults:
  - override /physics: impedance
  - override /prior: fields
  - override /solver: metric
  - override /data: tanks
  - override /evaluation: impedance

name: impedance
solver:
  {iterations: 10, rounds: 5, linear: 1, positive: ratio, axes: 64, learned: true, newton: true,
   l_x: [1, 0.001, 1, 0.001, 1, 0.001, 1, 0.001, 1, 0.001],
   l_z: [16, 1000, 1, 1000, 1, 1000, 1, 1000, 1, 1000],
   rho: [16, 50, 1, 50, 1, 50, 1, 50, 1, 50],
   lam: [16, 1, 4, 1, 1.5, 1, 1, 1, 1, 1]}
prior: {width: 32, growth: 32, levels: 3, patch: 2}
training:
  {loss: fields, alpha: 0.7, lr: 3.0e-3, prior_lr: 1.0e-3, muon_lr: 5.0e-3,
   stored: 1024, replays: 420, replay_size: 12, symmetries: [], turned_share: 0.85}
trainer: {max_epochs: 24}
