"""The commands train, evaluate and recover."""
