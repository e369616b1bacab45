_target_: null # my_file.py:MyDataModule, a subclass of paladmm.DataModule; other keys are its own
snr_db: null
train_snr_db: null
train_size: 1024
val_size: 128
test_size: 128
seed: null # of the splits, the signals and the noise; null: the run's seed
batch_size: 32 # over all processes
eval_batch_size: 128
workers: 0
