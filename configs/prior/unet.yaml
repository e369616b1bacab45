_target_: paladmm.RecurrentUNet
iterations: ${solver.iterations}
features: ${solver.features}
channels: 3
every: 2 # a network runs in every second iteration
shared: false # true: one network for all of them
fine: 48 # channels at half resolution
coarse: 64 # and at a quarter
depth: 3
detail: 0.03 # about how large its corrections are
centre: 0.5
