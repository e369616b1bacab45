# @package _global_
# The paper's protocol as printed. An epoch is one batch.
defaults:
  - override /physics: fiber
  - override /data: sparse
  - override /evaluation: fiber

name: fiber_paper
solver: {iterations: 30, l_x: 10.0, l_z: 100.0, rho: 1.0, lam: 1.0, train_lam: false}
data: {train_size: 32, val_size: 128}
training: {loss: measurement, alpha: 0.01, lr: 2.0e-4, decay: false, clip: null}
trainer: {max_epochs: 300}
