kind: tanks
noise_levels: [0.25, 1.5] # factors on physics.noise; each sample draws its own
most_missing: 0.375 # the largest share of the electrodes that a batch lacks
snr_db: null # more noise, on top of that
train_snr_db: null
train_size: 100000 # each epoch stores the next training.stored of them
val_size: 224
test_size: 448
seed: null # of the splits, the signals and the noise; null: the run's seed
batch_size: 16
eval_batch_size: 32 # so many samples share their missing electrodes
workers: 0
