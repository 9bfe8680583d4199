"""Clients in processes of their own keep the replicas' promises, and cannot harm each other."""

import random
import subprocess
import time

from callers import Client, ClientTest, connect, progress
from harness import BUILD, EMULATED, MIB, SOAK, TRANSPORT, Code, Role, report, wait_for

QUICK = {"heartbeat": "20ms", "failure_timeout": "1s" if EMULATED else "250ms"}


def seated(replica):
    return replica.status().clients


class Service(ClientTest):
    def test_a_client_that_knows_one_follower_finds_the_rest(self):
        cluster = self.found()
        follower, leader = cluster.follower(), cluster.leader()
        client = Client(cluster, [follower])
        client.start()
        written = client.must("swap", 1).written
        self.assertEqual(leader.must("read", 1).observed, written)
        wait_for("three links", lambda: sum(m.connected for m in client.status().members) == 3)
        status = client.status()
        self.assertEqual((status.role, status.leader, status.problem), (Role.CLIENT, leader.id, ""))
        self.assertIn("at a replica", client.attempt("transfer", follower.id).message)
        follower.kill()
        self.assertEqual(client.must("read", 1).observed, written)
        cluster.verify()

    def test_clients_poll_for_themselves_or_assist(self):
        cluster = self.found()
        for setting in ("caller_polls", "callers_assist"):
            client, = connect(cluster, 1, **{setting: "true"})
            for _ in range(50):
                self.assertEqual(client.must("swap", 99).written, client.must("read", 99).observed)
            client.load()
            client.await_progress()
        cluster.verify()

    def test_the_largest_commands_pass_and_their_memory_is_given_back(self):
        cluster = self.found(1)
        replica, = cluster.live
        replica.must("grow")
        clients = connect(cluster, 8)
        cluster.burst(clients[:1], 3 if EMULATED else 40, size=MIB, window=3)
        self.assertEqual(clients[0].status().failed, 0)
        clients[0].must("page")
        before = replica.memory()
        for client in clients:
            self.assertEqual(client.must("page").bytes, MIB)
        wait_for("the buffers to go", lambda: replica.memory() - before < 2 * MIB)
        cluster.verify()

    def test_the_three_outcomes(self):
        cluster = self.found(durable=True)
        client, = connect(cluster, 1, failure_timeout="60s")
        client.must("swap", 3)
        replicas = cluster.live
        for replica in replicas:
            replica.pause()
        self.assertEqual(client.attempt("swap", 3, seconds=0.2).code, Code.UNKNOWN)
        for replica in replicas:
            replica.kill()
        wait_for("the client to notice", lambda: "reached" in client.status().problem)
        refusal = client.attempt("swap", 3, seconds=0.1)
        self.assertEqual(refusal.code, Code.UNAVAILABLE, refusal)
        cluster.start(replicas)
        client.must("swap", 3)
        cluster.verify()


class Faults(ClientTest):
    def kill_and_stop(self, large=False, **settings):
        """With `large`, one more client sends commands that ParallelRaft lets others pass."""
        chance = random.Random(1)
        cluster = self.found(durable=True, checkpoint_bytes="1MiB", **QUICK, **settings)
        plan = {"size": 1024, "window": 16}
        clients = self.loaded(cluster, 3, **plan)
        if large:
            self.loaded(cluster, 1, size=MIB // 8, window=2, reads=0, pause_us=20000)
        has_owners = settings.get("protocol") == "mencius"
        leader = (lambda: cluster.live[0]) if has_owners else cluster.leader
        for _ in range(5 if SOAK else 1):
            for pick in (leader, cluster.follower, lambda: chance.choice(clients)):
                victim = pick()
                victim.pause()
                progress(client for client in clients if client is not victim)
                time.sleep(chance.uniform(0, 0.7))
                victim.resume()
                progress(clients)
                victim = pick()
                victim.kill()
                progress(client for client in clients if client is not victim)
                victim.start()
                victim.load(**plan)
                victim.await_progress()
        report(f"clients under kills and stops {settings}: {cluster.verify().history}")

    def test_raft_star_stays_linearizable(self):
        self.kill_and_stop()

    def test_quorum_leases_stay_linearizable(self):
        self.kill_and_stop(reads="quorum-lease")

    def test_mencius_stays_linearizable(self):
        self.kill_and_stop(protocol="mencius")

    def test_parallel_raft_stays_linearizable(self):
        self.kill_and_stop(large=True, protocol="parallel-raft", apply_threads=2)

    def test_parallel_raft_se_stays_linearizable(self):
        self.kill_and_stop(large=True, protocol="parallel-raft-se")

    def test_a_failover_ends_no_patient_request_in_doubt(self):
        cluster = self.found(**QUICK)
        clients = self.loaded(cluster, 2, reads=0, pause_us=0 if SOAK else 200, timeout_s=100)
        for _ in range(3):
            leader = cluster.leader()
            leader.kill()
            progress(clients)
            leader.start()
            leader.await_voter()
        cluster.verify()
        self.assertEqual([client.status().failed for client in clients], [0, 0])

    def test_clients_follow_while_every_member_is_replaced(self):
        cluster = self.found()
        clients = self.loaded(cluster, 2)
        for old in list(cluster.replicas):
            sponsor, newcomer = cluster.live[-1], cluster.newcomer()
            newcomer.start()
            sponsor.eventually("add", newcomer.id, newcomer.address)
            newcomer.eventually("promote", newcomer.id)
            newcomer.eventually("remove", old.id)
            old.close()
            progress(clients)
        for client in clients:
            wait_for("the new members",
                     lambda: [member.id for member in client.status().members] == [4, 5, 6])
        cluster.verify()


class Misuse(ClientTest):
    def rogue(self, cluster, habit):
        secret = cluster.settings["secret_file"].read_text()
        process = self.enterContext(subprocess.Popen(
            [BUILD / "test-rogue", habit, TRANSPORT, cluster.replicas[0].address, secret]))
        self.addCleanup(process.kill)
        return process

    def unharmed(self, cluster, client, before):
        progress([client])
        cluster.verify()
        self.assertEqual((client.status().connections, client.status().failed), (before, 0))

    def bystander(self, cluster):
        client, = self.loaded(cluster, 1, reads=0, timeout_s=100)
        wait_for("its links", lambda: all(member.connected for member in client.status().members))
        return client, client.status().connections

    def test_garbage_closes_only_its_own_connection(self):
        cluster = self.found(failure_timeout="10s")
        client, connections = self.bystander(cluster)
        self.assertEqual(self.rogue(cluster, "babbles").wait(), 0)
        self.assertIn("closed the link to a client", cluster.replicas[0].log.read_text())
        self.unharmed(cluster, client, connections)

    def test_a_client_that_never_reads_holds_nobody_up(self):
        """On tcp it reads no credit either, and so falls quiet before its answers pile up."""
        cluster = self.found(failure_timeout="10s")
        cluster.live[0].must("grow")
        client, connections = self.bystander(cluster)
        replica = cluster.replicas[0]
        self.rogue(cluster, "deaf")
        wait_for("a MiB of answers", lambda: replica.status().reads_by_index > 0)
        if TRANSPORT != "tcp":
            wait_for("a hang-up", lambda: "does not read its answers" in replica.log.read_text())
        self.unharmed(cluster, client, connections)

    def refused(self, client, cause):
        wait_for(f"the status to say {cause}", lambda: cause in client.status().problem)
        refusal = client.attempt("swap", 0, seconds=0.05)
        self.assertEqual(refusal.code, Code.UNAVAILABLE)
        self.assertIn(cause, refusal.message)

    def test_a_wrong_secret_or_name_is_refused_with_its_cause(self):
        cluster = self.found(1)
        for cause, settings in (("its secret differs", {"secret_file": cluster.secret("other")}),
                                ('its cluster is "ringstar"', {"cluster": "other"})):
            client = Client(cluster, cluster.live, **settings)
            client.start()
            self.refused(client, cause)
        self.assertEqual(seated(cluster.live[0]), 0)

    def test_a_replica_takes_no_clients_unless_it_is_told_to(self):
        cluster = self.found(1, max_client_links=None)
        self.refused(connect(cluster, 1)[0], "takes no clients: its max-client-links is 0")

    def test_one_client_too_many_waits_for_a_stopped_one_to_lose_its_seat(self):
        cluster = self.found(1, max_client_links=2)
        first, second = self.loaded(cluster, 2)
        third, = connect(cluster, 1)
        self.refused(third, "too many clients: the replica takes 2; raise its max-client-links")
        first.pause()
        third.must("swap", 0)
        second.kill()
        first.resume()
        first.await_progress()
        cluster.verify()


class Crowd(ClientTest):
    alone = True

    def all_swap(self, clients):
        for client in clients:
            client.send("swap", 100000, 0)
        self.assertEqual({client.receive().code for client in clients}, {Code.OK})

    def test_200_clients_work_at_once_through_a_failover(self):
        cluster = self.found(failure_timeout="30s" if EMULATED else "5s")
        leader = cluster.leader()
        before = leader.memory()
        clients = connect(cluster, 200)
        wait_for("every link", lambda: all(seated(replica) == 200 for replica in cluster.live))
        cluster.burst(clients, 1 if EMULATED else 20, window=2, reads=30)
        each = (leader.memory() - before) / 200
        for client in clients:
            client.load(count=10, window=2, pause_us=100000, timeout_s=100)
        leader.kill()
        self.all_swap(clients)
        history = cluster.verify().history
        self.assertEqual(sum(client.status().failed for client in clients), 0)
        report(f"200 clients, {each / 1024:.0f} KiB each at the leader: {history}")
