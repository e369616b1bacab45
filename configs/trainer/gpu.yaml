# Not tested: this project was developed without a GPU.
defaults:
  - cpu
  - _self_

accelerator: gpu
