# @package _global_
# Learned thresholds in an undecimated colour DCT, with exact gradients. The schedule follows the
# noise, because at one SNR a dark picture has much less of it than a bright one.
defaults:
  - override /physics: perona_malik
  - override /prior: frame
  - override /solver: exact
  - override /data: images
  - override /evaluation: image

name: image_frame
solver: {iterations: 10, l_x: 0.7, l_z: 0.3, rho: 0.3, lam: 0.003, noise_range: [0.005, 0.12]}
data: {train_size: 1840, batch_size: 16, augment: true}
training: {loss: log_mse, lr: 2.0e-2, prior_lr: 3.0e-2}
trainer: {max_epochs: 6}
