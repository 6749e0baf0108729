# One SLURM job per point of a sweep. Add your hydra.launcher.partition and account.
defaults:
  - submitit_slurm

timeout_min: 120
cpus_per_task: 4
mem_gb: 8
