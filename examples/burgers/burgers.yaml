defaults:
  - override /prior: wavelet
  - override /solver: exact

physics: {_target_: "burgers.py:Burgers", viscosity: 0.05, duration: 0.8}
prior: {wavelet: sym6, levels: 3, dims: 1}
data: {clean: clean.npy, snr_db: 20.0, batch_size: 50}
solver: {iterations: 8}
training: {lr: 5.0e-2}
trainer: {max_epochs: 5}
evaluation:
  baselines: {reversed_flow: {_target_: "extras.py:reversed_flow"}}
  figures: {space_time: {_target_: "extras.py:space_time"}}
