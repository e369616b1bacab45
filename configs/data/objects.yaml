kind: objects
calibration_error: 0.1 # the most; each measurement draws its own
other_rigs: 0.3 # the share of training batches on another rig
snr_db: 25.0
train_snr_db: [12.0, 35.0]
train_size: 200 # drawn afresh every epoch
val_size: 16
test_size: 16
seed: null # of the splits, the signals and the noise; null: the run's seed
batch_size: 2 # over all processes
eval_batch_size: 2
workers: 0
