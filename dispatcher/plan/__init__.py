"""Where and when each generation runs. It decides from plain data, and changes nothing.

Read `plan.py` first. `snapshot.py` is what it is given, `options.py` prices what a request could do,
`order.py` says whose turn it is, `holds.py` when a request waits beside a free engine, `pauses.py` prices the
options that pause a running job, and `saving.py` the saves to a disk. `constants.py` has every number that
was chosen by trial, here or in `dispatcher.beliefs`.
"""
