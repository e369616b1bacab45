# These defaults suit a user's own PDE and arrays. An experiment overrides what it needs.
defaults:
  - _self_
  - physics: custom
  - prior: l1
  - solver: replay
  - data: arrays
  - evaluation: basic
  - trainer: cpu
  - logger: wandb
  - experiment: fiber

name: custom
seed: 0

training:
  loss: mse        # or log_mse, mse_over_noise, measurement
  alpha: 0.0       # the loss's weight on x_1 ... x_{K-1}; x_K has weight 1
  lr: 1.0e-2       # Adam, on the schedule
  prior_lr: 1.0e-2 # Adam, on the prior's weights
  muon_lr: null    # if set, a CNN's hidden filters use Muon instead
  decay: true      # warm the rates up, then lower them to 0
  clip: 1.0        # largest gradient norm, or null
  patience: null   # stop after this many epochs without a better validation loss
