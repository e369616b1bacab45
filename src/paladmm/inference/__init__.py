"""One data set at a time: `invert`, `solve`, `sample` and `calibrate`."""
