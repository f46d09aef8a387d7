"""Seeded crossings of all options, checked against twins that must give the same numbers.

A new option joins by an entry in `cases.draw`; a new result by one in `report.questions`; a new harmless
change by one in `twins.TWINS`. The tests run a few seeds, and ``python3 run.py crossings`` a thousand.
"""
