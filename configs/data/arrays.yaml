kind: arrays
clean: null # .npy of signals x, the sample first; or .npz of their named parts
measured: null # .npy of measurements y, or a folder of files that restore reads; null simulates them
signal_shape: null # one x's shape; for measurements alone, where it is not y's
sigma: null # the noise in y's units, in place of snr_db: a number, or a .npy with one for each reading
mask: null # .npy, True where a reading exists; NaN in measured says the same
points: null # .npy, the positions of a mesh's entries
conditions: null # .npy with a row for each signal; the physics is then F(x, c)
groups: null # .npy with a label for each signal; a group stays within one split
screen: true # keep copies and a trajectory's frames within one split, and leave out mismatched pairs
check_noise: true # for r2r: refuse a stated noise that is clearly wrong, or one that is not independent
relative_paths: false # checkpoints name files relative to themselves; `fit` sets it
condition_names: null # the conditions' headings, as `fit` records them from a DataFrame
parts: null # the named parts in each row of clean, as `fit` records them
snr_db: null
train_snr_db: null # [lowest, highest] for training and validation, in place of snr_db
val_fraction: 0.1
test_fraction: 0.1
seed: null # of the splits, the signals and the noise; null: the run's seed
batch_size: 32 # over all processes
eval_batch_size: 128
workers: 0
