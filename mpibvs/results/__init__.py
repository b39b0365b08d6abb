"""What a finished run holds, and what follows from it. `record.py` is the place to start.

`estimators/` turns an engine's sums or draws into a `Record`, and `stored/` saves and opens one. Each other module
derives one thing from a record, such as intervals, credible sets or predictions. `report/` puts these into words.
"""
