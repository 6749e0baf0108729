"""One file for each published algorithm, behind the interface in base.py."""
