"""Running requests on LLM engines.

`server.py` watches one engine and lists its models, and `generator.py` is the backend for one of them. Each
job is a `Run`, in `run.py`: the client's own request is sent, and the answer is read into the job's log. Only
after a pause is another request built, and `continuation.py` says beforehand whether that would be faithful.
What differs between engines is in the files that are named for them.
"""
