# What train.yaml and evaluate.yaml share.
seed: 0
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}  # path: the run's folder
overwrite: false  # whether to replace an earlier run in output_dir
resume: null      # path: a last.ckpt, or the folder of a run that was cut short
problems: 20000   # test problems per row

# Some training steps have a varied problem, so that the network holds beyond the configured one.
# Each key but share takes [lowest,highest], or auto, or null to keep the configured value. What your
# own matrix, signals or prior fix does not vary. Images and MIMO have their ranges in data.*.
range:
  share: 0.3              # of the steps; 0 switches the range off
  snr_db: auto            # from 7 dB below the configured SNR up to no noise, which is written [0,null]
  sparsity: auto          # s / N, from a third of the configured one to 0.25
  sampling: auto          # M / N, from 0.4 to 3 times the configured one, and at most 1.5
  power_profile: auto     # from 0.02 to 1
  condition_number: auto  # from 1 to 200, for a third of the varied matrices

evaluation:
  individual_problems: null  # for rows with individual variances; 0 leaves them out
  individual_budget: 400     # what null stands for up to N = 258; it falls as 1/N³ from there
  variation_problems: null   # for each variation below the table; null is problems / 12, and 0 leaves them out
  signals_per_matrix: 4      # in the table, so many problems share a random matrix and its decomposition
  yardsticks: []             # any of gibbs, told_support, recover, sbl, omp, lasso
  gibbs_problems: 1000
  tuning_problems: 1000      # validation problems that choose a fixed (d, e), and the baselines' settings
  recover_problems: 200      # for the rows of recover, SBL and OMP; 0 leaves them out
  image_side: null           # a number tests only the middle of each image, to save time
  guard: false               # whether the grid and the curves over d and e keep a network's guard
  stream: test               # "validation" while you are choosing between networks

# The run writes its own files, atomically, and only after its arguments have passed.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  job:
    chdir: false
