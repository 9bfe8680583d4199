"""A loaded cluster goes from the last release to this one a replica at a time, and back."""

from harness import wait_for
from releases import NEW, OLD, UpgradeTest, launch, start

LOAD = {"size": 1024}


def await_return(replica):
    replica.load(**LOAD)
    replica.await_voter()
    replica.cluster.await_links()
    replica.cluster.await_progress()


def switch(replica, release):
    """The others must serve while it is away."""
    replica.close()
    replica.cluster.await_progress()
    start([replica], release)
    await_return(replica)


def lead_from(replica):
    cluster = replica.cluster
    if cluster.settings.get("protocol") == "mencius":
        wait_for("a lane each", lambda: all(r.status().lanes_led == 1 for r in cluster.live))
    else:
        replica.eventually("transfer", replica.id)
    cluster.await_progress()


def await_checkpoint(replica):
    before = replica.status().checkpoints
    replica.load(size=32768, reads=0)
    wait_for("a checkpoint", lambda: replica.status().checkpoints > before)
    replica.load(**LOAD)


class Rolling(UpgradeTest):
    def loaded(self, **settings):
        cluster = self.found_on_the_release(**settings)
        cluster.load(**LOAD)
        cluster.await_progress()
        return cluster

    def upgrades(self, **settings):
        """Each release leads the other, with either in the majority."""
        cluster = self.loaded(**settings)
        *early, last = cluster.replicas
        for replica in early:
            switch(replica, NEW)
            lead_from(replica)
            lead_from(last)
        switch(last, NEW)
        cluster.verify()
        if cluster.durable:
            for replica in cluster.replicas:
                replica.kill()
            start(cluster.replicas, NEW)
            cluster.verify()

    def test_raft_star_upgrades(self):
        self.upgrades()

    def test_mencius_upgrades(self):
        self.upgrades(protocol="mencius")

    def test_a_cluster_in_memory_with_quorum_leases_upgrades(self):
        self.upgrades(durable=False, reads="quorum-lease")

    def turns_back(self, **settings):
        """The old release reads what the new one logged and checkpointed, closed or killed."""
        cluster = self.loaded(**settings)
        first, second, last = cluster.replicas
        switch(first, NEW)
        switch(second, NEW)
        lead_from(first)
        last.kill()  # every replica that is left reads more, but a member does not
        for replica in (first, second):
            await_checkpoint(replica)
        start([last], OLD)
        await_return(last)

        first.kill()
        start([first], OLD)
        await_return(first)
        switch(second, OLD)
        cluster.verify()

    def test_raft_star_turns_back(self):
        self.turns_back()

    def test_mencius_turns_back(self):
        self.turns_back(protocol="mencius")

    def snapshots_cross(self, **settings):
        for sender, receiver in ((OLD, NEW), (NEW, OLD)):
            cluster = self.plan(3, True, **settings)
            *senders, laggard = cluster.replicas
            start(senders, sender)
            start([laggard], OLD)
            cluster.await_service()
            laggard.kill()
            cluster.outrun_the_log(1)
            start([laggard], receiver)
            laggard.eventually("read", 0)
            cluster.verify()
            self.assertEqual(laggard.status().snapshots_installed, 1)
            cluster.close()

    def test_raft_star_snapshots_cross_between_releases(self):
        self.snapshots_cross()

    def test_mencius_snapshots_cross_between_releases(self):
        self.snapshots_cross(protocol="mencius")

    def test_a_new_host_replaces_an_old_one(self):
        cluster = self.loaded()
        old, newcomer = cluster.live[0], cluster.newcomer()
        launch(newcomer, NEW)
        newcomer.await_open()
        old.eventually("add", newcomer.id, newcomer.address)
        newcomer.eventually("promote", newcomer.id)
        await_return(newcomer)
        lead_from(newcomer)
        newcomer.eventually("remove", old.id)
        old.close()
        cluster.await_progress()
        cluster.verify()
