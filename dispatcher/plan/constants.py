"""Every number in the plan and its beliefs that was chosen by trial.

`python -m benchmarks.clusters --ablate` shows what each of the plan's is worth. Facts about engines, such as
llama.cpp's thresholds, stand beside the code that follows them.
"""

# Bets

# Another option must beat the plain one by this share.
MARGIN = 0.1
# A pause or a move must gain this many times what it loses, since the loss is sure and the gain is not.
PAUSE_MARGIN = 2.0
# A kind of bet is stopped on an engine once it has lost this share of the age of that engine's requests.
ALLOWANCE = 0.05

# Placing

# The requests that are yet to come count this many times as much as the present ones.
FUTURE = 2.0
# Their prompts lengthen an engine's steps, and are taken to need this share of its time at most.
MOST_PREFILL = 0.6
# An engine is sent its next request so many seconds before it needs it, beyond the order's round trip.
LEAD_SECONDS = 0.1
# Paces, times and weights that are within this factor are alike.
ALIKE = 2.0

# The cache

# A cold call is held until its rate is this many times the weighted prefill that it would cause others.
PATIENCE = 10.0
# Those others count as this many of the held call at most, so that nobody can lengthen its wait by flooding.
MOST_OUTWEIGHED = 20.0
# A call that brings less than this share of its own prompt, or of the session that it evicts, is never held.
SMALL = 0.2
# A session leaves a shared prefix for an empty cache once evictions have cost this share of that prefix.
SPREAD = 0.1
# Until they have been timed, a save and a restore are each taken to need this share of the prefill's time.
# It is hopeful, so that they do get timed.
DISK_SHARE = 0.01

# Learning

# The tokens of a probe's prompt, and of its answer. A prompt waits for probes if it is so many times longer.
PROBE_PROMPT, PROBE_OUTPUT, PROBE_WORTH = 128, 8, 8
# An estimate that keeps work from an engine is first tested after so many seconds, and then ever less often.
TEST_SECONDS = 10.0
# What happened so many seconds ago counts for little: in accounts and paces, and in an engine's present load.
LONG_MEMORY, SHORT_MEMORY = 600.0, 20.0
# The observations that make up a habit, an engine's room, and a distribution.
FEW, SOME, MANY = 8, 32, 1024
# Reports time work only to within about so many seconds.
TIMING_ERROR = 0.5
# A prompt's tokens are estimated from its bytes to within about this share.
TOKEN_ERROR = 0.15
# An observation that is this factor off the estimate is taken for an accident, until it is so often in a row.
SURPRISE = 3
# What is assumed until it has been seen: an answer's tokens, and the seconds that a model takes to load.
ANSWER_TOKENS, LOAD_SECONDS = 200.0, 5.0

# The work of one plan

# It prices about so many options for each kind of request in a network, and no more than `SOME` requests.
OPTIONS = 256
# It looks again after so many seconds even if nothing has happened, and offers running jobs for a move.
LOOK_SECONDS = 1.0
# It moves a job, restarts one that can't pause, or has one wait for the disk so many times at most. Otherwise
# it might never end.
MOST_RESTARTS = 3
