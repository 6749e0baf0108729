"""What is known of the signal x before it is measured."""
