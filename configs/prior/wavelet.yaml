_target_: paladmm.Wavelet
wavelet: haar
levels: 2
dims: 2 # 1 for signals
