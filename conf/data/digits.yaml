# Handwritten digits of 8 x 8 pixels (Alpaydin and Kaynak), as scikit-learn ships them.
defaults:
  - flat

N: 64
M: 20
snr_db: 40
matrix_seed: 0
signals: "scikit-learn:digits"
shape: [8, 8]
