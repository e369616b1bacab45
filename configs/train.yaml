# An experiment overrides what it needs. One that chooses no prior or schedule gets preset=learned.
defaults:
  - _self_
  - physics: custom
  - prior: l1
  - solver: replay
  - iteration: ladmm
  - data: arrays
  - evaluation: basic
  - trainer: cpu
  - logger: wandb
  - callbacks: none
  - preset: plain
  - experiment: fiber
  - override hydra/job_logging: none

name: custom
seed: 0
init: null # a checkpoint to start from; with no experiment=, its config is used too
objective: val/loss # the key of metrics.json that a sweeper such as Optuna optimises

training:
  loss: mse        # a name (docs/own-training.md), FILE.py:FUNCTION, or weights such as {l1: 1, ssim: 0.1}
  alpha: 0.0       # the loss's weight on x_1 ... x_{K-1}; x_K has weight 1
  lr: 1.0e-2       # on the schedule
  prior_lr: 1.0e-2 # on the prior's weights, and an iteration's own layers
  muon_lr: null    # if set, a CNN's hidden filters use Muon instead of Adam
  decay: true      # warm the rates up, then lower them to 0
  clip: 1.0        # largest gradient norm, or null
  patience: null   # stop after this many epochs without a better validation loss
  samples: null    # if set, trainer.max_epochs is what it takes to see so many, up to 200
  error_bars: true # learn and calibrate the model's intervals at the end

optimizer: {} # in place of Adam, as _target_: torch.optim.AdamW and its arguments
scheduler: {} # in place of training.decay, likewise; interval: step steps it after each batch

logger: # the group turns on wandb, csv or tensorboard; metrics.csv is always written
  wandb: false
  csv: false
  tensorboard: false
  others: {} # any Lightning logger, as NAME: {_target_: ..., ...}
  project: ${oc.env:WANDB_PROJECT,paladmm} # this and the rest are wandb's
  mode: auto # as wandb's own settings and your login have it; or online, offline, disabled
  entity: null
  group: null
  name: null
  tags: []
  log_model: false # upload best.ckpt as an artifact

callbacks: {} # any Lightning callback, as NAME: {_target_: ..., ...}

hydra: # for -m
  output_subdir: null # each job writes its own config.yaml
  job:
    name: paladmm
    chdir: false
