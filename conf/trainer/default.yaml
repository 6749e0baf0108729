# Arguments of Lightning's Trainer. Its other arguments work too: trainer.max_time=00:01:00:00.
max_steps: 2400
val_check_interval: null  # a twentieth of the steps
log_every_n_steps: null   # 10, or fewer in a short run
gradient_clip_val: 0.1
accelerator: cpu
strategy: auto
devices: 1
num_nodes: 1
enable_progress_bar: true
