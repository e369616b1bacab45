metrics: [ser, ber, q2, gmi]
mse_per_entry: true
baselines:
  dispersion: {}
  dbp_same_cost: {}
  dbp_fine: {steps: 96, oversampling: 4}
mismatch_keys: [beta2, gamma]
sweeps:
  power: {key: power_dbm, values: [8.0, 9.0, 10.0, 12.0, 14.0, 15.0, 15.5, 16.0, 17.0]}
