_target_: paladmm.ResidualCNN
iterations: ${solver.iterations}
layers: 6
width: 40
