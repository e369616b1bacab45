_target_: paladmm.Fiber
beta2: -10.0
gamma: 2.0
attenuation: 0.0 # of power, per unit length
length: 0.3
step: 0.01
grid_points: 256
grid_start: -38.4
grid_step: 0.3
pulses: 30
first_pulse: -29.0
pulse_spacing: 2.0
pulse_width: 1.0
backend: auto # or kernel, torch
