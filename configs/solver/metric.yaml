# The x-update in a metric that is measured from the physics. Whatever is auto comes from the data.
defaults:
  - replay
  - _self_

iterations: auto # K, with and without a PDE solve: 32, or more if the validation data gains by it
most_gradients: 200 # the most PDE gradients that auto may choose
# The least damping of the first step, as a share of the metric's largest eigenvalue. It falls a
# thousandfold over the round. auto tries 0, 0.01, 0.1 and 1.
damping: auto
train_lam: false
metric: true
rounds: auto # of iterations with PDE solves, each followed by
linear: auto # so many with the learned prior, on the linearised PDE
# Where no training value is negative: log, bound (at 0), free, or ratio for (x − 1)/(x + 1).
positive: auto
learned: auto # false keeps the Gaussian prior alone; auto lets the validation data decide
axes: 1024 # the most principal axes of the signals that their Gaussian keeps
# The metric off its eigenvectors: diagonal, or constant, which halves the time of its products.
# auto tries constant for a large metric, and keeps it if the validation error does not rise.
rest: auto
newton: false # true gives each later round a Gauss-Newton step, for objects on a background
# Which of a signal's axes counts its fields, the others being a grid: none, first or last; or
# separate, for unrelated parameters.
fields: auto
units: auto # shared by a field's entries, or one for each
fixed: auto # whether an entry that never varies in training stays at its value
# Against wrong minima, as with waves. auto tries both, if the plain first stage fails.
smoothing: auto # widths, in readings, of the smoothed stages that come first; [] for none
start: auto # mean, or learned from the training pairs
time_axis: auto # of a batch of y, for those two; auto takes the longest
