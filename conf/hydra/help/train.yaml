app_name: unfolded-vamp train
header: ""
footer: ""
template: |
  Train a network, then compare it with the paper's fixed parameters, recover, SBL and OMP.

  Examples:
    unfolded-vamp train
    unfolded-vamp train data=blur
    unfolded-vamp train data=complex data.snapshots=8
    unfolded-vamp train data=correlated model=paper model.layers=10
    unfolded-vamp train data=images model=images
    unfolded-vamp train data=mimo model=detector
    unfolded-vamp train data=file data.matrix=A.npy data.signals=examples.npy
    unfolded-vamp train resume=outputs/my-run/checkpoints/last.ckpt
    unfolded-vamp train ckpt=paper data=correlated
    unfolded-vamp train --config-path outputs/my-run --config-name config

  Groups, chosen as data=correlated:

  $APP_CONFIG_GROUPS
  What the common keys mean:

    seed                 decides every draw
    output_dir           the run's folder; overwrite=true replaces an earlier run there
    resume               a last.ckpt, or the folder of a run that was cut short
    ckpt                 weights to start from: a checkpoint, or a shipped name
    problems             how many test problems each method gets
    data.N               unknowns
    data.M               measurements
    data.s               non-zeros
    data.noise_var       the variance of the noise; or set data.snr_db
    data.snr_db          the signal-to-noise ratio of y
    data.matrix          a file with your own A, for data=file
    data.signals         a file with your own example signals
    data.basis           a file with a dictionary in which the signals are sparse
    data.snapshots       how many signals share one support
    data.folder          your own images, for data=images
    data.operator        your own instrument, with data.operator_file, for data=images
    data.channels        a file with your own channels, for data=mimo
    data.qam             the number of symbols, for data=mimo
    range.share          the share of steps with a varied problem; 0 trains on the configured one alone
    model.layers         iterations of VAMP
    model.variances      average; individual: one for each entry, at a far higher cost; or adaptive
    model.damping        what is damped: cNLE, oNLE, oLE or none
    model.d              the damping, from 0 to 1, where 1 is none; auto is the best fixed one
    model.e              the fraction, where 1 is standard VAMP
    model.equalize       whether the columns of A are scaled to one norm
    model.prior          null follows the data; or a _target_ that names a Prior
    training.lr          the learning rate, which falls until training.decay_steps
    training.signals     the batch size
    training.loss        null, splitting, or a _target_ that names your function
    trainer.max_steps    steps of training
    trainer.accelerator  cpu or gpu. All arguments of Lightning's Trainer work

  All keys with their values, set as data.s=20. The files in conf/ explain the others:

  $CONFIG
  Add -m to sweep over lists (seed=0,1,2). Set UNFOLDED_VAMP_TRACEBACK=1 to see tracebacks.
