_target_: paladmm.Ista
# Starting values: a number, a list of K, or auto.
rate: auto # from an estimate of L_s
lam: auto # the best of four decades on validation signals
