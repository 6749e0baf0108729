app_name: unfolded-vamp evaluate
header: ""
footer: ""
template: |
  Score a network on fresh problems, or run one of the paper's studies.
  The model and data keys come from the checkpoint, and your overrides apply on top.

  Examples:
    unfolded-vamp evaluate
    unfolded-vamp evaluate ckpt=outputs/my-run/checkpoints/best.ckpt data.noise_var=0.001
    unfolded-vamp evaluate ckpt=fast "evaluation.yardsticks=[gibbs,omp]"
    unfolded-vamp evaluate ckpt=images data.folder=photographs
    unfolded-vamp evaluate ckpt=detector data.receivers=32
    unfolded-vamp evaluate experiment=learned_ista
    unfolded-vamp evaluate resume=outputs/my-grid

  Groups, chosen as data=correlated:

  $APP_CONFIG_GROUPS
  "unfolded-vamp train --help" explains the common keys. All keys, set as data.s=20:

  $CONFIG
  Add -m to sweep over lists (seed=0,1,2). Set UNFOLDED_VAMP_TRACEBACK=1 to see tracebacks.
