# The paper's experiment, and every key of data.*.
N: 258                  # unknowns
M: 129                  # measurements
s: 12                   # non-zeros; the estimator's prior has rho = s / N
exact_support: true     # false draws each entry on its own, with probability s / N
prior: null             # or a _target_ that names a Prior to draw from, as in ternary.yaml
complex: false
noise_var: 0.0199526231496888  # 10^-1.7
snr_db: null            # E‖Ax‖² / E‖n‖², in place of noise_var
likelihood: null        # or a _target_ that names a measurement model, as in one_bit.yaml
entries: gaussian       # or binary: 0 and 1
mean: 0.0               # added to the entries, whose standard deviation is 1
correlation: 0.0        # r, for a correlation of r^|i - j| between columns i and j
condition_number: null  # gives A a geometric spectrum
power_profile: 0.2      # the weakest column's power over the strongest's; 1 is none
blur: null              # makes A a Gaussian blur with this standard deviation, in entries
matrix_seed: null       # a number keeps one matrix for all problems
top_s: true             # whether to score only the s largest entries of an estimate; never with examples
matrix: null            # path: your own matrix, see file.yaml
signals: null           # path: your own example signals
basis: null             # path: a dictionary (N, atoms) in which the signals are sparse
snapshots: 1            # so many signals in a row share their support
shape: null             # [rows,columns] draws signals as images
signals_in: null        # rows or columns, where the shape of the examples leaves it open
