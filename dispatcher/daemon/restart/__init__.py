"""`dispatcher restart`: a new process takes the place of this one, and no client notices.

1. The old process starts the new one, which inherits the listening sockets. If the new code or config
   doesn't load, nothing has changed.
2. The old process makes new requests wait, stops leading, and gives up the store. It sends the jobs that
   its clients are waiting for, since the store has neither their prompts nor their answers.
3. The new process takes the lead as after a crash, and adopts the work that agents report. If it can't,
   the old one takes the lead back in the same way.
4. A TLS connection can't change hands, and nor can an engine's half-read answer. So the old process stays
   while it has either. It forwards its clients' new requests, follows their jobs, and passes messages between
   the new daemon and the agents inside it, which take no more work.
5. The first process of all then remains as a small keeper, for whatever started it.
"""
