_target_: paladmm.TotalVariation
dims: 2 # 1 for signals
iterations: 20 # of its inner solver
