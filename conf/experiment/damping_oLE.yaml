# @package _global_
# The paper's figure of NMSE over d, for oLE, with the curve e = d.
defaults:
  - damping_oNLE

study:
  damping: oLE
  diagonal: true
