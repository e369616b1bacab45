# @package _global_
# One model for real pictures: told T and κ, and nothing about the noise.
defaults:
  - override /physics: perona_malik
  - override /prior: unet
  - override /solver: exact
  - override /data: photos
  - override /evaluation: image

name: photo
solver:
  {iterations: 4, l_x: [0.5, 0.3, 0.35, 0.35], l_z: [1.0, 1.2, 1.6, 1.4], rho: 1.2, lam: 1.0,
   train_lam: false, features: 8}
training: {loss: log_mse, lr: 3.0e-3, prior_lr: 1.5e-3, muon_lr: 1.2e-2}
trainer: {max_epochs: 11}
evaluation:
  metrics: [psnr, ssim, mse]
  baselines: {gauss: null, bilateral: null, wt: null, gd: null, pa_ladmm: null, wiener: null}
