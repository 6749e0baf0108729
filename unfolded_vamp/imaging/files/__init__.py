"""Images, scans and k-space in files."""
