# Not tested. devices must equal --ntasks-per-node, and num_nodes --nodes.
defaults:
  - cpu
  - _self_

accelerator: gpu
strategy: ddp
devices: 4
num_nodes: 2
