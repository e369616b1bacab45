{} # every run writes best.ckpt and last.ckpt without any
