"""What a network can be trained for. base.py is the interface, and each folder is one task."""
