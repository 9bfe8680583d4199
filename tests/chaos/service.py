"""The lock service over verbs, with a replica on each guest of a lab, and a client for it."""

import os
import re
import secrets
import shutil
from contextlib import closing
from pathlib import Path

import redis

from softroce.client import address_of, wait_until

RECOVERY_SECONDS = 120


class Refused(Exception):
    """The command has not taken effect, and never will."""


class Unknown(Exception):
    """The command may take effect, or may have."""


class Client:
    """One connection, which never sends a command twice."""

    def __init__(self, host, port):
        self._connection = redis.Connection(address_of(host), port, socket_timeout=15,
                                            socket_connect_timeout=1, decode_responses=True)

    def call(self, *command):
        try:
            self._connection.connect()
        except (redis.RedisError, OSError) as error:
            raise Refused(error) from error
        try:
            self._connection.send_command(*command)
            return self._connection.read_response()
        except (redis.ConnectionError, redis.TimeoutError) as error:
            self.close()
            raise Unknown(error) from error
        except redis.ResponseError as error:
            kind = {"TRYAGAIN": Refused, "UNKNOWN": Unknown}.get(str(error).split()[0])
            if kind is None:
                raise
            raise kind(error) from error

    def close(self):
        self._connection.disconnect()


class Service:
    def __init__(self, lab, name, flags, port=7379):
        self.lab = lab
        self.name = name
        self.flags = flags
        self.in_memory = "--memory" in flags
        self._port = port
        self._peer_port = port + 100
        self._jobs = {}
        self._every_job = []
        secret = Path(os.environ["RINGSTAR_LAB"], f"{name}.secret")
        secret.touch(0o600)
        secret.write_text(secrets.token_hex(32))

    def start(self, host):
        """Starts the host's replica, unless it is running."""
        if host in self._jobs and self._jobs[host].running():
            return
        self.check()
        peers = ",".join(f"{n}={address_of(n)}:{self._peer_port}" for n in self.lab.hosts)
        state = [] if self.in_memory else ["--data", f"/run/disk/{self.name}"]
        self._jobs[host] = self.lab.start(host, [
            "build/ringstar", "serve", "--id", str(host), "--peers", peers,
            "--listen", f"{address_of(host)}:{self._port}", "--transport", "verbs",
            "--secret-file", f"/run/lab/{self.name}.secret", *state, *self.flags])
        self._every_job.append(self._jobs[host])

    def start_all(self):
        for host in self.lab.hosts:
            self.start(host)

    def kill(self, host):
        self.check()
        job = self._jobs.pop(host)
        job.signal("KILL")
        job.wait()

    def signal(self, host, name):
        self._jobs[host].signal(name)

    def check(self):
        for host, job in self._jobs.items():
            if job.status() is not None:
                raise AssertionError(f"{self.name} on host {host} exited by itself with status "
                                     f"{job.status()}:\n{job.stderr.read_text()[-3000:]}")

    def client(self, host):
        return Client(host, self._port)

    def insist(self, host, *command):
        """Repeats a command, for which that must be safe, until it is answered."""
        replies = []

        def answered():
            self.check()
            try:
                replies.append(client.call(*command))
            except (Refused, Unknown):
                pass
            return bool(replies)

        with closing(self.client(host)) as client:
            wait_until(answered, f"{self.name} on host {host} to answer {command[0]}",
                       RECOVERY_SECONDS)
        return replies[0]

    def await_service(self):
        """Returns once every replica has taken a write and served a read."""
        for host in self.lab.hosts:
            self.insist(host, "SET", "probe", host)
            self.insist(host, "GET", "probe")

    def await_voters(self):
        """A replica that came back blank counts as a failed one until it votes again."""
        for host in self.lab.hosts:
            wait_until(lambda: self.figure(host, "role") in ("follower", "leader"),
                       f"{self.name} on host {host} to vote", RECOVERY_SECONDS)

    def figure(self, host, name):
        return re.search(rf"^ringstar_{name}:(\S*)", self.insist(host, "INFO"), re.M)[1]

    def leaders(self):
        return [host for host in self.lab.hosts if self.figure(host, "role") == "leader"]

    def close(self, directory):
        """Ends the replicas and saves their logs."""
        for job in self._jobs.values():
            job.signal("KILL")
            job.wait()
        directory.mkdir(parents=True, exist_ok=True)
        for host in self.lab.hosts:
            with open(directory / f"{self.name}-{host}.log", "wb") as log:
                for job in (job for job in self._every_job if job.host == host):
                    log.write(b"---- start\n")
                    with open(job.stderr, "rb") as part:
                        shutil.copyfileobj(part, log)
