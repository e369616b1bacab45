differentiation: replay # the PDE gradient counts as a constant
iterations: 15 # K
# Starting values: a number, a list of K, or auto (from an estimate of L_s).
l_x: auto
l_z: auto
rho: auto
lam: auto
train_lam: true
noise_range: null # [lowest σ, highest σ]: follow each sample's estimated noise level
