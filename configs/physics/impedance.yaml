_target_: paladmm.Impedance
electrodes: 32
radius: 0.115 # m
coverage: 0.5 # the share of the wall under the electrodes
conductivity: 0.02 # S/m, of the background
depth: 0.04 # m
contact_impedance: 1.5e-3 # Ω·m²
currents: null # electrodes × injections, in A; null is the Kuopio challenge's pattern
patterns: null # electrodes × readings; null is the differences between neighbours
pixels: 64
segments: 2 # of the mesh, under each electrode
noise: 1.0e-3 # relative to the readings' size
