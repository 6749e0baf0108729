# What train.yaml and evaluate.yaml share.
seed: 0
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false  # whether to replace an earlier run in output_dir
resume: null      # a last.ckpt, or the folder of a run that was cut short
problems: 20000   # test problems per row

evaluation:
  individual_problems: null  # for rows with individual variances; 0 leaves them out
  individual_budget: 400     # what null stands for up to N = 258; it falls as 1/N³ from there
  yardsticks: []             # any of gibbs, told_support, omp, lasso
  gibbs_problems: 1000
  tuning_problems: 1000      # validation problems that choose a fixed (d, e), and the baselines' settings
  recover_problems: 200      # for the row of recover, in the table of example signals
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
