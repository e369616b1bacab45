# @package _global_
# 16-QAM on two polarisations, over one long span.
defaults:
  - override /physics: link
  - override /prior: constellation
  - override /solver: exact
  - override /data: symbols
  - override /evaluation: link

name: link
solver: # the last iterations lean on the constellation more and more
  iterations: 20
  l_x: 18.0
  l_z: [1.6, 1.6, 1.6, 1.6, 1.6, 1.6, 1.6, 1.6, 1.6, 1.6, 1.6, 1.6, 1.6, 1.6, 1.6, 1.6, 2.5, 4.0, 6.0, 15.0]
  rho: [1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.5, 2.5, 3.5, 18.0]
  lam: 0.055
  inertia: [0.6, 0.8, 0.7, 0.7, 0.7, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.4, 0.4, 0.2, 0.2, 0.0, 0.0]
  features: 2
training: {loss: mse, lr: 1.0e-2}
trainer: {max_epochs: 8}
