"""A finished result in words, tables and figures. Nothing here estimates anything: `results/` does.

`catalogue.py` lists the tables and figures that a result offers. `terminal.py` makes the printed summary of them, and
`page.py` the HTML. `progress.py` is what a run says while it works.
"""
