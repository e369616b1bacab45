_target_: paladmm.Bounds
lower: 0.0
upper: null
prior: null # another prior to apply first, such as {_target_: paladmm.TotalVariation}
