"""A test case that runs subcommands of `ringstar` against its cluster."""
import json
import subprocess

from harness import RINGSTAR, Case, ringstar


class Command(Case):
    def spawn(self, *arguments, **options):
        process = self.enterContext(subprocess.Popen(
            [RINGSTAR, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE,
            text=True, **options))
        self.addCleanup(process.kill)
        return process

    def lock(self, name, script, *flags, servers=None):
        return self.spawn("lock", "--server", self.cluster.servers(servers), *flags, name,
                          "--", "sh", "-c", script, stdin=subprocess.PIPE)

    def status(self, replica=1):
        result = ringstar("status", "--json", "--server", self.cluster.servers([replica]))
        return json.loads(result.stdout)
