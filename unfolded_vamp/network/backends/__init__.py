"""The ways to run a network's layers. choice.py decides among them."""
