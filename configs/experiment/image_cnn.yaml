# @package _global_
# A small CNN prior with exact gradients, for any SNR from 20 to 40 dB.
defaults:
  - override /physics: perona_malik
  - override /prior: cnn
  - override /solver: exact
  - override /data: images
  - override /evaluation: image

name: image_cnn
solver: {iterations: 4, l_x: 0.5, l_z: 0.3, rho: 0.3, lam: 0.3, noise_range: [0.003, 0.08]}
data: {train_snr_db: [20.0, 40.0], train_size: 1840, batch_size: 8, augment: true}
training: {loss: log_mse, prior_lr: 2.0e-3, muon_lr: 1.5e-2}
trainer: {max_epochs: 32}
