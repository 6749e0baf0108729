# Three layers that guide a tree search, for data=mimo. This is the network of MIMODetector.
defaults:
  - mimo

layers: 3
prior:
  _target_: unfolded_vamp.GuidedSearch
  paths: 16
  layers: ${model.layers}
