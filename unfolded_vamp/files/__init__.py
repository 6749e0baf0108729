"""Read and write the arrays that users keep in files."""
