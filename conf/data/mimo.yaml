# QAM symbols through a Rayleigh channel, a new one for each vector. Use it with model=detector or mimo.
task: mimo
transmitters: 16
receivers: 16
qam: 16                # or 4, 64, 256 or 1024
snr_db: auto           # E‖Hx‖² / E‖n‖², as [lowest,highest]; auto is [14,23] for 16-QAM, and follows qam
correlation: 0.0       # r, for r^|i - j| between the antennas i and j of each side
channels: null         # path: a file of your own, of the shape (count, receivers, transmitters)
varied_share: 0.0      # of the steps have other antennas and channels; with model=detector, any link
test_snr_db: auto      # or a list; auto is 14 to 22 dB for 16-QAM
test_errors: 200       # a test goes on until it has so many symbol errors, or `problems` vectors
