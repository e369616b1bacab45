# @package _global_
# Store and replay with the l1 prior, a loss on x, and a trained lambda.
defaults:
  - override /physics: fiber
  - override /data: sparse
  - override /evaluation: fiber

name: fiber
solver: {iterations: 30, l_x: 15.0, l_z: 10.0, rho: 8.0, lam: 1.0}
# Replay misjudges how early iterations affect x_K. Scoring every iterate keeps training stable.
training: {alpha: 1.0}
trainer: {max_epochs: 10}
