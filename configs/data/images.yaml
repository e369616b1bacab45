kind: images
source: cifar10 # or a CIFAR-10 archive, a .npy stack, a folder of pictures
test_source: null # test images from elsewhere
screen: true # keep copies within one split, and pass over hidden folders and small pictures
download_to: data
crop: 32
augment: false # random flips and quarter turns
snr_db: 25.0
train_snr_db: null # [lowest, highest] for training and validation, in place of snr_db
train_size: 960
val_size: 160
test_size: 160
seed: null # of the splits, the signals and the noise; null: the run's seed
batch_size: 32 # over all processes
eval_batch_size: 32
workers: 0
