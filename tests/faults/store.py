"""A store that keeps the contract of `dispatcher.store.base.Store`, on a disk that is slow and fails."""

from dataclasses import replace

from dispatcher.daemon import saved_state
from tests.faults.scenario import SLOT


def snapshot(job):
    return replace(job, output=job.output.copy(), history=job.history.copy())


class Store:
    def __init__(self, timeline, scenario, truth):
        self.epoch = 0
        self.rows = {}
        self.metadata = {}
        self.failing_until = 0.0
        self.stalled_until = 0.0
        self._timeline = timeline
        self._scenario = scenario
        self._truth = truth

    def lead(self):
        self.epoch += 1
        return self.epoch

    def open_jobs(self):
        rows = [snapshot(row) for row in self.rows.values() if not row.finished]
        return sorted(rows, key=lambda row: (row.submitted_at, row.id))

    def write(self, daemon, jobs, metadata, then):
        """The daemon gets `then(succeeded)`, unless it has been fenced."""
        delay = max(0.0, self.stalled_until - self._timeline.now) + self._delay()
        self._timeline.after(delay, self._commit, daemon, list(map(snapshot, jobs)), metadata, then)

    def _commit(self, daemon, rows, metadata, then):
        timeline = self._timeline
        if daemon.epoch != self.epoch:
            timeline.reach("write fenced", daemon)
            return
        fails = timeline.now < self.failing_until
        if fails and timeline.random.random() < 0.7:
            timeline.reach("write failed", daemon)
        else:
            if fails:
                timeline.reach("write failed but committed", daemon)
            self._apply(rows, metadata)
        daemon.later(self._delay(), then, not fails)

    def _apply(self, rows, metadata):
        for row in rows:
            self._timeline.say("store", row.id, row.state, "attempt", row.attempt, "log", *row.output)
            self._truth.committed(row, self.rows.get(row.id))
            self.rows[row.id] = row
        for key, value in metadata.items():
            self._timeline.say("store", key, value)
            if value is None:
                self.metadata.pop(key, None)
            else:
                self.metadata[key] = value
        if metadata:
            self._truth.enrolments_changed(saved_state.read(self.metadata, SLOT).agents)

    def _delay(self):
        if self._timeline.mishap(self._scenario.slowness):
            return 1.5 * self._scenario.lease * self._timeline.random.random() ** 5
        return 0.002
