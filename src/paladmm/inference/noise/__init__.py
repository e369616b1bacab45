"""The kinds of noise, their whitening, and outliers."""
