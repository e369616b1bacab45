"""What the fused float32 CPU kernels share: vector lanes, threads, an FFT and a few functions."""
