"""The machine's memory, threads and files."""
