_target_: paladmm.FieldUNet # for solver=metric, which fills in what is auto
iterations: auto
fields: auto
dims: auto
width: auto
levels: auto
patch: auto
growth: 0
features: auto
