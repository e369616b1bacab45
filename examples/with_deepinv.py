"""paladmm's physics inside deepinv: total-variation deblurring by its proximal gradient solver."""

import deepinv
import torch

import paladmm

diffusion = paladmm.PeronaMalik()
physics = deepinv.physics.Physics(A=diffusion)

torch.manual_seed(0)
x = torch.rand(1, 3, 4, 4).repeat_interleave(8, 2).repeat_interleave(8, 3)
y = physics(x) + 0.02 * torch.randn_like(x)

solver = deepinv.optim.PGD(
    data_fidelity=deepinv.optim.L2(),
    prior=deepinv.optim.TVPrior(n_it_max=20),
    lambda_reg=0.005,
    stepsize=1.0,
    max_iter=30,
)
estimate = solver(y, physics, init=(y, y))

psnr = deepinv.metric.PSNR()
print(f"PSNR: {psnr(y, x).item():.1f} dB measured, {psnr(estimate, x).item():.1f} dB restored")
