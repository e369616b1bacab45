# Other arguments of Lightning's Trainer can be added, as in +trainer.max_time=00:01:00:00.
max_epochs: 20
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
enable_progress_bar: true
