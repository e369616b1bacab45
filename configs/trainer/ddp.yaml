defaults:
  - cpu
  - _self_

accelerator: auto # a CUDA device for each process if there are so many, and else the CPU
strategy: ddp
devices: 2
