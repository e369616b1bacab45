_target_: paladmm.PeronaMalik
kappa: 1.0
duration: 1.0 # T
step: 0.05
scheme: central # or four_neighbour
backend: auto # or kernel, torch
