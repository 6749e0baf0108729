# Crops of photographs, with a new random operator for each step. Use it with model=images.
task: images
folder: null           # your own images; null takes photographs that come with the dependencies
split: name            # each file's name decides if it is held out; "order" is that of earlier runs
crop: 72               # the side of a training crop, in pixels
ratio: [0.05, 0.5]     # measurements per pixel, drawn from this range on a logarithmic scale
fourier_share: 0.3     # of the steps have a Fourier mask, and the others a block matrix
noisy_share: 0.2       # of the steps have noise
snr_db: [20, 50]       # the range of that noise
test_ratios: [0.1, 0.25]           # the test recovers whole images at these ratios,
test_operators: [blocks, fourier]  # with these operators,
test_snr_db: null                  # and this noise; null is none
