app_name: unfolded-vamp train
header: ""
footer: ""
template: |
  Learn each layer's damping d and fraction e, then compare with the paper's fixed ones.

  Examples:
    unfolded-vamp train
    unfolded-vamp train data=correlated model.layers=10 model.equalize=true
    unfolded-vamp train data=file data.matrix=A.npy data.signals=examples.npy
    unfolded-vamp train resume=outputs/my-run/checkpoints/last.ckpt
    unfolded-vamp train ckpt=paper data=correlated
    unfolded-vamp train --config-path outputs/my-run --config-name config

  Groups, chosen as data=correlated:

  $APP_CONFIG_GROUPS
  Keys, set as data.s=20:

  $CONFIG
  Add -m to sweep over lists (seed=0,1,2). Set UNFOLDED_VAMP_TRACEBACK=1 to see tracebacks.
