"""Reading and writing images, waveforms and checkpoints."""
