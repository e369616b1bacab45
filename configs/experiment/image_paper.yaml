# @package _global_
# The paper's protocol as printed.
defaults:
  - override /physics: perona_malik
  - override /prior: wavelet
  - override /data: images
  - override /evaluation: image

name: image_paper
solver: {iterations: 15, l_x: 5.0, l_z: 25.0, rho: 0.01, lam: 1.0, train_lam: false}
training: {lr: 1.0e-3, decay: false, clip: null, patience: 5}
trainer: {max_epochs: 50}
