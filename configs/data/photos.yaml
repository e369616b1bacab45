kind: photos
source: bsds500 # a folder of photographs
test_source: null # test pictures from elsewhere; they are scored whole
screen: true # keep copies within one split, and pass over hidden folders and small pictures
download_to: data
crop: 64
augment: true
durations: [0.2, 4.0] # each training crop draws its T, κ, SNR and kind of noise
kappas: [0.1, 2.0]
train_snr_db: [10.0, 50.0]
snr_db: 25.0
plain_share: 0.5 # of the training crops: white noise near snr_db, half of them at the physics' own setting
recoloured_share: 0.0 # of the training crops: other hues, and more saturation
test_noise: white # or shared, signal, rounded, jpeg
train_size: 8000
val_size: 400
test_size: 8
seed: null # of the splits, the signals and the noise; null: the run's seed
batch_size: 8 # over all processes
eval_batch_size: 1
workers: 0
