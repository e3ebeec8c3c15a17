"""The shipped config files and the manual's examples, as tests use them."""

import collections
import contextlib
import http.server
import re
import subprocess
import threading

from harness import BUILD, ROOT, clean_environment, flatten

Answer = collections.namedtuple("Answer", "status wait_ms rule")


def preset(name):
    return (ROOT / "config" / f"{name}.yaml").read_text()


def uncommented(text, first_line):
    """The text with one commented block, from this line to the next blank one, brought to life."""
    block = re.search(rf"^ *# {re.escape(first_line)}\n( *#.*\n)*", text, re.MULTILINE)[0]
    return text.replace(block, re.sub(r"^( *)# ", r"\1", block, flags=re.MULTILINE))


def without_rule(text, name):
    changed, count = re.subn(rf"^  - name: {name}\n", r"\g<0>    enabled: false\n", text,
                             flags=re.MULTILINE)
    assert count == 1
    return changed


def yaml_blocks(text):
    return re.findall(r"^ *```yaml\n(.*?)^ *```", text, re.MULTILINE | re.DOTALL)


def statuses(decisions):
    """Runs of equal statuses, as (status, length)."""
    runs = []
    for answer in decisions:
        if runs and runs[-1][0] == answer.status:
            runs[-1] = (answer.status, runs[-1][1] + 1)
        else:
            runs.append((answer.status, 1))
    return runs


def on_moved_clock(lab, config, requests, env=None):
    """The engine's answers to (milliseconds, values) pairs. Slots are never released."""
    folder = lab.new_folder("clock")
    (folder / "penstock.yaml").write_text(config)
    lines = "".join(" ".join(map(str, [at, *flatten(values)])) + "\n" for at, values in requests)
    done = subprocess.run(
        [BUILD / "bin" / "moved_clock", folder / "penstock.yaml", folder], input=lines, text=True,
        capture_output=True, timeout=60,
        env=clean_environment({"PENSTOCK_TOR_URL": "", **(env or {})}))
    assert done.returncode == 0, done.stderr
    return [Answer(int(status), int(wait), rule)
            for status, wait, rule in map(str.split, done.stdout.splitlines())]


@contextlib.contextmanager
def serving(body, status=200):
    """A web server on loopback, with its `url` and the `agents` that have asked it."""
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            site.agents.append(self.headers["User-Agent"])
            self.send_response(status)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body.encode())

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as site:
        site.url, site.agents = f"http://127.0.0.1:{site.server_port}/list", []
        threading.Thread(target=site.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield site
        finally:
            site.shutdown()
