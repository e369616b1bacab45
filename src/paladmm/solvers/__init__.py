"""The PA-LADMM iteration, its unrolled form, and the solvers it is compared with."""
