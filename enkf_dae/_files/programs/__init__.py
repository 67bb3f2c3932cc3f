"""A simulator that is a program, which reads and writes files."""
