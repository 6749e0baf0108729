# Crops of images, with a new random instrument for each step. Alone, it fine-tunes the shipped
# weights. With model=images, it trains new ones.
task: images
folder: null           # path: your own images; null takes photographs that come with the dependencies
scans: null            # path: a second folder, of medical scans, from which MRI and CT mostly draw
operator: null         # your own, for every step: a kind of recover's --operator, or a _target_
operator_file: null    # path: its mask, kernel, angles, or k-space with or without coil maps
factor: null           # of operator=downsampling
whole_images: null     # whether it measures resized images, and no crops; null is false for a camera
split: subject         # a patient, a series or a file is held out whole; "name" and "order" go by files
crop: 72               # the side of a training crop, and of your operator's image, in pixels
drawn_share: 0.1       # of the images are random drawings
colour_share: 0.15     # of a camera's steps are in colour
imperfect_share: 0.6   # of the steps have small errors in the kernel or the maps, or a finer grid in CT
uneven_share: 0.15     # of the steps of cameras and CT have photon counts or other uneven noise
instruments:           # the share of the steps that each gets
  compressed: 0.22     # block matrices and Fourier masks of real images, as the next four keys say
  coils: 0.15          # MRI of complex images, with 1 to 10 coils
  ct: 0.16
  blur: 0.2
  downsampling: 0.1
  pixels: 0.08         # missing pixels and colour filters
  noise: 0.02          # denoising
  points: 0.07         # photon counts of blurred stars or beads
ratio: [0.05, 0.5]     # measurements per pixel, drawn from this range on a logarithmic scale
fourier_share: 0.4     # of the compressed steps have a Fourier mask, and the others a block matrix
noisy_share: 0.2       # of those steps, and of your own operator's, have noise
snr_db: [20, 50]       # the range of that noise
test_ratios: [0.1, 0.25]           # the test recovers whole images at these ratios,
test_operators: [blocks, fourier]  # with these operators,
test_snr_db: null                  # and this noise; null is none
