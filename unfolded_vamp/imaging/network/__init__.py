"""The trained network for images. Start at prior.py."""
