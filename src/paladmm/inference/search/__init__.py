"""The search for the estimate, and the choice of the prior, its weight and the noise."""
