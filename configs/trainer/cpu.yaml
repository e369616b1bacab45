# Other arguments of Lightning's Trainer can be added, as in +trainer.limit_train_batches=10.
max_epochs: 20
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
enable_progress_bar: true
