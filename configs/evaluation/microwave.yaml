metrics: [log_error]
mse_per_entry: true
baselines:
  marching: {}
snr_sweep: [15.0, 25.0]
