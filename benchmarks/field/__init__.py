"""`recover` beside scikit-learn, on real signals, real designs and physical matrices."""
