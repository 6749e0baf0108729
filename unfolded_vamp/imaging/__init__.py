"""Images from MRI, CT and cameras. Nothing outside of cli/ imports this folder.

Its operators, priors and task derive from the general base classes. Its priors and bases also
derive from `recovery.extension.Extension`, through which `recover` gets their solvers and checks.
"""
