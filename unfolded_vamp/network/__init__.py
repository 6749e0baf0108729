"""The layer, and the stack of layers that is trained."""
