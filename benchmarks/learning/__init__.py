"""The default network on matrices that people bring, beside SBL, OMP and `recover`."""
