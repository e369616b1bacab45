wandb: true # beside metrics.csv, which is always written
project: paladmm
mode: auto # online if you are logged in to wandb, else offline
