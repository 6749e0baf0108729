# slurm.yaml's submitit launcher in its local mode, to try a sweep without a cluster.
defaults:
  - submitit_local

timeout_min: 120
