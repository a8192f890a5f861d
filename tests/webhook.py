"""A webhook on loopback. It needs only the standard library, so that a guest can run it too."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET = "s3cret-token"


class Webhook(ThreadingHTTPServer):
    """It answers with `status`, once it is `awake`."""

    def __init__(self):
        hook = self
        self.taken, self.tries, self.status, self.awake = [], 0, 200, threading.Event()
        self.awake.set()

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                status, hook.tries = 500 if "down" in self.path else hook.status, hook.tries + 1
                hook.awake.wait()
                if status == 200:
                    hook.taken.append(body)
                self.send_response(status)
                self.end_headers()

            def log_message(self, *_):
                pass

        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"json://me:{SECRET}@127.0.0.1:{self.server_port}/{SECRET}"


@contextmanager
def serving_webhook():
    with Webhook() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.awake.set()
            server.shutdown()
