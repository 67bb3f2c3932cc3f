"""Reading arrays and problems from the files that users bring."""
