"""Result files. `files.py` saves and opens them, with the help of the other modules. docs/format.md describes them."""
