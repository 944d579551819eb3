"""The plan's constants. `python -m benchmarks.clusters --ablate` shows what each one is worth."""

# Reading prompts

# An engine gets another prompt when it has so many steps' time of reading left. That keeps it reading until
# the next prompt can reach it, and more could no longer be reordered.
LEAD_STEPS = 4.0
# Reading costs the jobs that are yet to come this many times what it costs the present ones.
FUTURE = 3.0
# Prompts that arrive later lengthen an engine's steps. They are taken to need this share of it at most.
MOST_READING = 0.6
# A job's share of a step also lengthens the steps of jobs that arrive meanwhile.
WRITING = 1.5

# Ending answers before a long run of prompts

# The share of what those answers gain that counts, since later answers meet the prompts instead.
FINISHING = 0.25
# The time, in empty steps, that such a run takes at least. A shorter one is only the usual flow.
BACKLOG_STEPS = 100.0
# The share of its time that an engine may spend on near-empty steps. With more it would keep its backlog.
MOST_STEPPING = 0.2

# The cache

# A cold call is held until its rate is this many times the weighted reading that it would cause others.
PATIENCE = 6.0
# Those others count as this many of the held call at most, so that nobody can lengthen its wait by flooding.
MOST_OUTWEIGHED = 20.0
# A resident counts by its chance of being wanted within this many times the time to read the cold call.
HORIZON = 5.0
# A call is small, and never held for room, if it brings less than this share of its own prompt, or of the
# session that it would push out.
SMALL = 0.2
# What is evicted costs this many times its reading.
EVICTION = 1.0
# A prefix that a new session shares is worth nothing where a cache is fuller than the emptiest by one part in
# this many.
CROWDING = 10.0

# Models

# The jobs that are likely to come for a model while it is unloaded count this many times.
UNLOADING = 1.0
# In the order, a job whose model is loaded nowhere has so many loads added to its work: there and back.
LOADS = 2.0

# Stopping

# A stop must gain this many times what it loses, since the loss is sure and the gain is an estimate.
STOPPING = 2.5
# A running job moves only if that saves this share of its remaining cost.
MOVE_MARGIN = 0.2
