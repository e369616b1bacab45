# @package _global_
# What `paladmm.fit` starts from, as does an experiment file that chooses no prior and no schedule.
defaults:
  - override /prior: fields
  - override /solver: metric
  - override /evaluation: own

training:
  loss: relative
  alpha: 1.0 # in a metric, the weight of each earlier round's estimate
  prior_lr: 2.0e-3
  muon_lr: 1.0e-2
  stored: auto # samples in a store pass
  stores: auto # passes, all made at the start; null makes a new one for each epoch
  processes: auto # that share the PDE solves; auto uses several if that proves faster
  replays: auto # steps that replay it
  replay_size: auto # samples in such a step
  symmetries: auto # changes that make new signals of old ones, such as [flip0, negate]
  shuffled: auto # make new signals by shuffling each entry among the old; for independent parameters
  turned_share: 0.0 # of the replays, which the prior sees flipped or transposed; for a physics that is symmetric so
trainer: {max_epochs: 3}
