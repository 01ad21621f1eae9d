"""A proxy on loopback that holds up one call, so that a test can act while it is in flight."""

import contextlib
import select
import socket
import threading


class Gate:
    """Passes bytes to a port and back."""

    def __init__(self, port):
        self.listener, self.goal, self.sign = socket.create_server(("127.0.0.1", 0)), port, None
        self.port = self.listener.getsockname()[1]
        self.has_a_call, self.is_open = threading.Event(), threading.Event()
        threading.Thread(target=self.accept, daemon=True).start()

    @contextlib.contextmanager
    def holding_up(self, sign):
        """Meanwhile, a call that has these bytes gets no further."""
        self.sign = sign
        try:
            yield
        finally:
            self.is_open.set()

    def accept(self):
        while True:
            client, _ = self.listener.accept()
            threading.Thread(target=self.serve, args=[client], daemon=True).start()

    def serve(self, client):
        with client, contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.goal)) as server:
            other_end = {client: server, server: client}
            while True:
                (sender, *_), _, _ = select.select([client, server], [], [])
                data = sender.recv(1 << 16)
                if not data or (sender is client and not self.lets_through(client, data)):
                    return
                other_end[sender].sendall(data)

    def lets_through(self, client, data):
        """A call whose sender has given up waiting is dropped, or it could take effect after their next look."""
        if not self.sign or self.sign not in data or self.is_open.is_set():
            return True
        self.has_a_call.set()
        self.is_open.wait()
        hang_ups = select.poll()
        hang_ups.register(client, select.POLLRDHUP)
        return not hang_ups.poll(0)
