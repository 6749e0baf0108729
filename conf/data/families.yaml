# Other sizes, matrices, signals and noise in every step. It trains the controller of model=adaptive.
task: families
