# @package _global_
# 16-QAM on two polarisations, over one long span.
defaults:
  - override /physics: link
  - override /prior: constellation
  - override /solver: exact
  - override /data: symbols
  - override /evaluation: link

name: link
solver: {iterations: 20, l_x: 20.0, l_z: 2.0, rho: 2.0, lam: 0.05, inertia: 0.6, features: 2}
training: {loss: log_mse, lr: 2.0e-2}
trainer: {max_epochs: 6}
