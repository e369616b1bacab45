metrics: [contrast_error, mse]
mse_per_entry: true
baselines: # as tools/tune_scattering.py found them on validation data
  back_propagation: {}
  born: {lam: 0.002, iterations: 20}
  csi: {iterations: 600}
  fista_tv: {step: 0.6, lam: 0.003, iterations: 75}
  pa_ladmm:
    {l_x: 0.9, l_z: 0.3, rho: 0.3, lam: 0.002, iterations: 250,
     prior: {_target_: paladmm.Bounds, lower: 1.0, prior: {_target_: paladmm.TotalVariation}}}
snr_sweep: [5.0, 15.0, 25.0]
timed: true
