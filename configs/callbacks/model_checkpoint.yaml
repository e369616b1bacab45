model_checkpoint: # writes into the run's checkpoints/
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  monitor: val/loss
  mode: min
  save_top_k: 3
