"""Wide families of matrices and signals, on which the shipped controller is trained."""
