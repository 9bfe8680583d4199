"""Client processes for the cluster tests. They record into their cluster's history."""

from collections.abc import Iterable
from typing import Any

from harness import Cluster, ClusterTest, Replica, peer_list


class Client(Replica):
    """A test-replica that has connected as a client, and takes the same requests."""

    def __init__(self, cluster: Cluster, knows: Iterable[Replica], /, **settings: object) -> None:
        super().__init__(cluster, 100 + len(cluster.clients))
        self.peers = peer_list(knows)
        self.settings = {"id": None, "data_dir": None, "client": 1} | settings
        cluster.clients.append(self)

    def launch(self, **overrides: object) -> None:
        super().launch(**self.settings | overrides)


def connect(cluster: Cluster, count: int, **settings: object) -> list[Client]:
    clients = [Client(cluster, cluster.live, **settings) for _ in range(count)]
    cluster.start(clients)
    return clients


def progress(clients: Iterable[Replica], operations: int = 20) -> None:
    for client in clients:
        client.await_progress(operations)


class ClientTest(ClusterTest):
    def plan(self, size: int = 3, durable: bool = False, **settings: object) -> Cluster:
        return super().plan(size, durable, **{"max_client_links": 256} | settings)

    def loaded(self, cluster: Cluster, count: int, **plan: Any) -> list[Client]:
        clients = connect(cluster, count)
        for client in clients:
            client.load(**plan)
        progress(clients)
        return clients
