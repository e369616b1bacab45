_target_: paladmm.Constellation
order: 16 # 4 is QPSK
points: null # your own, as [[re, im], ...]
probabilities: null
