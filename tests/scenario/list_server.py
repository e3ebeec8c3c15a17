"""A web server on loopback that publishes one list, and can be told to do it badly."""

import http.server
import threading


def answer(body=b"", status=200, length=None, **headers):
    """`length` is the Content-Length to claim; False sends none."""
    body = body.encode() if isinstance(body, str) else body

    def send(handler):
        handler.send_response(status)
        if length is not False:
            handler.send_header("Content-Length", length or len(body))
        for name, value in headers.items():
            handler.send_header(name.replace("_", "-"), value)
        handler.end_headers()
        handler.wfile.write(body)

    return send


def silence(handler):
    """Says nothing until the client goes."""
    handler.rfile.read(1)


class ListServer:
    """`answer` is what it does now; `requests` holds the headers of each request so far."""

    def __init__(self, tls=None):
        self.answer, self.requests = answer(status=404), []
        owner = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                send = owner.answer
                owner.requests.append(self.headers)
                try:
                    send(self)
                except OSError:
                    pass

            def log_message(self, *_):
                pass

        self.server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self.server.socket = tls.wrap_socket(self.server.socket, server_side=True)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.server.server_port}/list"
        threading.Thread(target=self.server.serve_forever, args=[0.05], daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        self.server.server_close()
