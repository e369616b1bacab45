# Chosen on the command line, it keeps the experiment's mse_per_entry, clamp and baselines' options.
metrics: [mse] # also psnr, ssim, lpips; or your own, such as torchmetrics.MeanAbsoluteError
mse_per_entry: true # false: the squared error of a whole sample
data_range: null # [lowest, highest] for psnr, ssim and lpips; by default the clean signals'
clamp: null # [lowest, highest], applied to estimates before scoring
lpips_backbone: null # a file of AlexNet's weights
baselines: # a name's value holds its options; null leaves it out
  gd: {}
  pa_ladmm: {}
snr_sweep: []
mismatch_keys: []
sweeps: {} # NAME: {key: a setting of the physics, values: [...]}, for sweep=NAME
figures: {} # NAME: {_target_: a function of paladmm.Examples}; "examples" replaces the usual one
timed: false # add each method's seconds to the table
