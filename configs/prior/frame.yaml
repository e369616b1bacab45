_target_: paladmm.ColourFrame
iterations: ${solver.iterations}
size: 4
