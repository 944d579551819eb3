"""What is believed about the engines and their traffic, learned from timings and token counts alone.

An engine is believed to behave as its defaults do until it shows otherwise. `traffic.py` follows a network's
generations from arrival to end, and `engine.py` follows them on one engine. `outlook.py` turns all that into
the plain data that `dispatcher.plan` decides from, and `bets.py` books what it has decided. Only sizes,
hashes and times are kept, and no text.
"""
