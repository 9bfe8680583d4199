"""A client of the Redis protocol that hides nothing."""
import socket

PATIENCE = 60  # seconds that any one step may take on a loaded machine


class Error(str):
    """An error reply."""


def encode(*words):
    parts = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    return b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%s\r\n" % (len(p), p) for p in parts)


class Client:
    def __init__(self, port, host="127.0.0.1"):
        self.socket = socket.create_connection((host, port), PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.input = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def __call__(self, *words):
        self.send(*words)
        return self.read()

    def close(self):
        self.input.close()
        self.socket.close()

    def send(self, *words):
        self.socket.sendall(encode(*words))

    def pipeline(self, commands):
        self.socket.sendall(b"".join(encode(*words) for words in commands))
        return [self.read() for _ in commands]

    def read_typed(self):
        """The next reply as (type, content), with the same for the elements of an aggregate."""
        line = self.input.readline()
        if not line.endswith(b"\r\n"):
            raise ConnectionError("the server closed the connection")
        kind, text = chr(line[0]), line[1:-2]
        if kind in "$=*~%>" and text == b"-1":
            return kind, None
        if kind in "$=":
            return kind, self.input.read(int(text) + 2)[:-2]
        if kind in "*~%>":
            return kind, [self.read_typed() for _ in range(int(text) * (2 if kind == "%" else 1))]
        return kind, text

    def read(self):
        return plain(self.read_typed())

    def info(self):
        lines = self("INFO").decode().splitlines()
        pairs = (line.split(":", 1) for line in lines if ":" in line)
        return {name.removeprefix("ringstar_"): int(value) if value.isdigit() else value
                for name, value in pairs}

    def lock_info(self, name):
        """None if the read fails."""
        reply = self("LOCK.INFO", name)
        if isinstance(reply, Error):
            return None
        return {key.decode(): value for key, value in zip(reply[::2], reply[1::2])}


def plain(typed):
    kind, content = typed
    if kind == "_" or content is None:
        return None
    if kind in "*~%>":
        return [plain(element) for element in content]
    if kind in "+-":
        return (str if kind == "+" else Error)(content.decode(errors="replace"))
    return int(content) if kind == ":" else content
