# @package _global_
# Microwave imaging, trained on simulated objects alone.
defaults:
  - override /physics: scattering
  - override /prior: bounds
  - override /solver: exact
  - override /data: objects
  - override /evaluation: scattering

name: scattering
solver: {iterations: 30, l_x: 0.6, l_z: 0.4, rho: 0.4, lam: 1.0, train_lam: false, inertia: 0.5}
prior:
  lower: 1.0
  prior:
    {_target_: paladmm.RecurrentUNet, iterations: "${solver.iterations}", channels: 1,
     every: 2, shared: true, fine: 32, coarse: 48, depth: 3, detail: 0.15, centre: 1.0}
training: {loss: log_mse, alpha: 0.01, lr: 8.0e-3, prior_lr: 2.5e-3, muon_lr: 2.0e-2}
trainer: {max_epochs: 10}
