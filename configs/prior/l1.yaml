_target_: paladmm.L1
