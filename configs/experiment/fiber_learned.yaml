# @package _global_
# Learned shrinkage and exact gradients, for any SNR from 5 to 25 dB.
defaults:
  - override /physics: fiber
  - override /prior: shrinkage
  - override /solver: exact
  - override /data: sparse
  - override /evaluation: fiber

name: fiber_learned
solver: {iterations: 30, l_x: 25.0, l_z: 10.0, rho: 8.0, lam: 1.0, noise_range: [0.05, 0.6]}
data: {train_snr_db: [5.0, 25.0], train_size: 4096, val_size: 2048, batch_size: 64}
training: {loss: mse_over_noise, alpha: 0.01, lr: 3.0e-3, prior_lr: 3.0e-3}
trainer: {max_epochs: 6}
