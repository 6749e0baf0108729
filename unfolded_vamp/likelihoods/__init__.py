"""How the measurements y arise from A x."""
