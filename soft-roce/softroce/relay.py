"""Passes a job's output on to ours while it runs."""

import sys

from .client import Job


class Relay:
    def __init__(self, job: Job, whole_lines: bool = False) -> None:
        """`whole_lines` keeps jobs that share our output from splitting each other's lines."""
        self.job = job
        self._whole_lines = whole_lines
        self._offsets = {job.stdout: 0, job.stderr: 0}

    def pump(self) -> bool:
        """Copies what is new, and returns whether the job has ended with all of it copied."""
        ended = not self.job.running()
        for path, sink in ((self.job.stdout, sys.stdout), (self.job.stderr, sys.stderr)):
            with open(path, "rb") as source:
                source.seek(self._offsets[path])
                data = source.read()
            if self._whole_lines and not ended:
                data = data[:data.rfind(b"\n") + 1]
            self._offsets[path] += len(data)
            sink.buffer.write(data)
            sink.buffer.flush()
        return ended
