_target_: paladmm.RadialShrinkage
iterations: ${solver.iterations}
knots: 17
reach: 2.0
