_target_: paladmm.Scattering
sources: null # [[x, y], ...] in metres; null is the Institut Fresnel's rig of 2005, with 8
receivers: null
measured: null # which pairs exist
frequencies: [2.0e+9, 4.0e+9, 8.0e+9] # of a file's, the nearest to these are used
size: 0.15 # the square's side, in metres
pixels: 64
tolerance: 1.0e-4
max_iterations: 500
backend: auto # or kernel, torch
