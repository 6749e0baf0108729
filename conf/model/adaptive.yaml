# A controller sets d and e for each entry. This is the network of load_pretrained().
defaults:
  - paper

layers: 16
variances: adaptive
d: 0.8  # these two serve where the variances are average ones
e: 1.0
equalize: true
