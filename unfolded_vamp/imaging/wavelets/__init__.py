"""Recovery without training: bases in which images and signals in time are sparse."""
