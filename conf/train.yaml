defaults:
  - common
  - data: reference
  - model: paper
  - trainer: default
  - _self_
  - optional recipe: ${model}  # the training settings that suit the model
  - optional recipe/data: ${data}
  - override hydra/help: train
  - override hydra/job_logging: disabled

ckpt: null  # path: start from these weights: a checkpoint, or adaptive, paper, robust, fast, anytime, images, mimo or detector

training:
  lr: 0.05
  decay_steps: 2400          # the rate falls along a cosine, and then stays at 1% of lr
  matrices: 1                # per step
  signals: null              # per matrix; null is 128, 4 with individual variances, and up to 32 with a controller
  validation_problems: null  # null is 4,096, 256 with individual variances, and six batches with a controller
  guided_steps: 0            # for so long, layers 7, 14, … count in the loss as the last one does
  layer_weight: 0.0          # the earlier layers' share of the loss, relative to the last one's
  noise_error: 1.0           # the network assumes the noise times 1, this factor or its inverse
  e_bound: 5.0               # each e stays between 1 / e_bound and e_bound, or its start; null frees it
  weight_decay: 0.0          # of the matrices in a prior that is a module
  loss: null                 # null is the log of the NMSE; or splitting; or a _target_ that names a function
  learn_matrix: false        # whether A is trained too, at a fixed power
  matrix_lr: 0.03            # its learning rate, as a share of its entries' size
