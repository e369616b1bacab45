metrics: [mse]
mse_per_entry: false
baselines:
  dbp: {}
  dbp_least_squares: {}
  pa_ista_published: {updates: 100, batch_size: 1, lr: 1.0e-4}
  pa_ista: {updates: 100, batch_size: 32, lr: 3.0e-2}
  admm: {l_x: 50.0, rho: 10.0, lam: 1.0, inner: 5}
  pa_ladmm: {l_x: 125.0, l_z: 7.0, rho: 2.0, lam: 1.0, prior: {_target_: paladmm.L1}}
  oracle_support: {}
  oracle_modulus: {}
snr_sweep: [5.0, 10.0, 15.0, 20.0, 25.0]
mismatch_keys: [beta2, gamma]
