"""Traces: logs of when requests came and how large they were, in any of the forms that people keep them.

`reader.py` reads one file. `files/` gives it rows of text, `formats.py` and `columns.py` say which column
holds what, and `cells.py` turns text into values. `doubts.py` then stops a reading that is probably wrong.
`recording.py` merges several files for a replay or a fit, and `export.py` writes the daemon's own trace.
"""
