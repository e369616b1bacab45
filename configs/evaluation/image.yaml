metrics: [psnr, ssim, lpips, mse]
mse_per_entry: true
clamp: [0.0, 1.0]
baselines:
  degraded: {}
  gauss: {sigma: 0.5}
  bilateral: {sigma_space: 1.0, sigma_range: 0.02}
  wt: {tau: 0.01}
  gd: {step: 0.1, iterations: 15}
  pa_ladmm:
    {l_x: 5.0, l_z: 25.0, rho: 0.01, lam: 1.0, iterations: 15, prior: {_target_: paladmm.Wavelet}}
  wiener: {pairs: 4000}
snr_sweep: [20.0, 25.0, 30.0, 35.0, 40.0]
mismatch_keys: [kappa, duration]
