_target_: paladmm.Denoiser
denoiser:
  _target_: deepinv.models.MedianFilter # anything callable as denoiser(v, sigma)
trainable: false
