# QAM symbols through a Rayleigh channel, a new one for each vector. Use it with model=mimo.
task: mimo
transmitters: 16
receivers: 16
qam: 16                # or 4, 64 or 256
snr_db: [14, 23]       # E‖Hx‖² / E‖n‖², drawn from this range for each step
correlation: 0.0       # r, for r^|i - j| between the antennas i and j of each side
channels: null         # a file of your own, of the shape (count, receivers, transmitters)
varied_share: 0.0      # of the steps have half to twice the antennas, tall or correlated channels
test_snr_db: [14, 16, 18, 20, 22]
test_errors: 200       # a test goes on until it has so many symbol errors, or `problems` vectors
