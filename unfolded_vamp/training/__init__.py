"""Learning d and e with Lightning."""
