# The x-update in a metric that is measured from the physics. Whatever is auto comes from the data.
defaults:
  - replay
  - _self_

iterations: 32 # K, with and without a PDE solve
train_lam: false
metric: true
rounds: auto # of iterations with PDE solves, each followed by
linear: auto # so many with the learned prior, on the linearised PDE
# Where no training value is negative: log, bound (at 0), free, or ratio for (x − 1)/(x + 1).
positive: auto
learned: auto # false keeps the Gaussian prior alone; auto lets the validation data decide
axes: 1024 # the most principal axes of the signals that their Gaussian keeps
newton: false # true gives each later round a Gauss-Newton step, for objects on a background
