_target_: paladmm.Ista
# Starting values: a number, a list of K, or auto.
rate: auto # from an estimate of L_s
lam: auto # the experiment's solver.lam if it trains that; else the best of four decades
