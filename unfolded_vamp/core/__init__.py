"""What every part builds on: beliefs, tensors, checks, limits and errors."""
