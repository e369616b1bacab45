kind: symbols
order: ${oc.select:prior.order,16}
points: ${oc.select:prior.points,null}
probabilities: ${oc.select:prior.probabilities,null}
symbols: 1024 # in a block, for each polarisation
fine_steps: 120 # of the simulation that makes the data, in a span
fine_oversampling: 6
power_offsets: [-1.5, 0.5] # dB about physics.power_dbm, for training
snr_db: null # null: the amplifiers' noise
train_snr_db: null
train_size: 640 # blocks, drawn afresh every epoch
val_size: 64
test_size: 256
seed: null # of the splits, the signals and the noise; null: the run's seed
batch_size: 8 # over all processes
eval_batch_size: 32
workers: 0
