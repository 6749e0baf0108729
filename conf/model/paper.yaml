# The paper's network. These are the arguments of UnfoldedVAMP.
layers: 20
variances: average  # or individual; or adaptive, as in adaptive.yaml
damping: cNLE       # or oNLE, oLE, none
d: auto             # a number, one per layer, or auto: the best fixed pair, the paper's or the grid's
e: auto
equalize: null      # true, but in the paper's experiment, with model=paper, or with clipping=paper
clipping: guarded   # or paper, which is the literal algorithm; or matched
frozen: null        # d or e keeps its start while the other is trained
prior: null         # null follows the data; or a _target_ that names a Prior
own_layer: null     # or a _target_ that names your own VAMPLayer
