kind: sparse
sparsity: 3
amplitudes: unit # or qam16, gaussian
snr_db: 15.0
train_snr_db: null # [lowest, highest] for training and validation, in place of snr_db
train_size: 1024 # drawn afresh every epoch
val_size: 512
test_size: 2000
seed: null # of the splits, the signals and the noise; null: the run's seed
batch_size: 32 # over all processes
eval_batch_size: 512
workers: 0
