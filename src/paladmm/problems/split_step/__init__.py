"""The split-step Fourier method, which the fiber and the link share."""
