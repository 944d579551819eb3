"""A preemptive job dispatcher that minimises the weighted age of job."""
