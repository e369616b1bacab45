_target_: paladmm.FiberLink
length: 230.0 # km in a span
spans: 1
attenuation: 0.2 # dB/km
beta2: -21.7 # ps²/km
gamma: 1.3 # 1/W/km
noise_figure: 5.0 # dB
wavelength: 1550.0 # nm
power_dbm: 16.0 # over all polarisations
symbol_rate: 32.0 # GBd
roll_off: 0.1
bandwidth: null # the receiver keeps ± this many GHz; null is the symbol rate
polarisations: 2
rotation: [0.0, 0.0, 0.0] # between the polarisations
steps: 16 # of the solver, in a span
oversampling: 3 # its samples for a symbol
backend: auto # or kernel, torch
