"""Problems to train and test on, how they are scored, and the paper's own figures."""
