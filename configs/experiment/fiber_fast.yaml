# @package _global_
# fiber_learned's accuracy from 10 to 25 dB, in a third of its iterations.
defaults:
  - fiber_learned
  - _self_

name: fiber_fast
solver: {iterations: 10, l_x: 18.0, inertia: 0.3, noise_range: [0.05, 0.36]}
data: {train_snr_db: [9.0, 25.0]}
training: {alpha: 0.0, lr: 1.0e-2, prior_lr: 5.0e-3}
trainer: {max_epochs: 30}
