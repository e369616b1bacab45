"""Fused float32 CPU kernels. The PyTorch forms one level up define what they compute."""
