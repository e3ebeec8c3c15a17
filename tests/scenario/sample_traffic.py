"""Made-up traffic for a shop: visitors, a scraper, a password guesser and a crawler."""

import datetime
import random

START = datetime.datetime(2026, 3, 2, tzinfo=datetime.timezone.utc)
BROWSERS = [
    "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
    "Mozilla/5.0 (iPhone; CPU iPhone OS 18_5 like Mac OS X) Version/18.5 Safari/604.1",
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) Chrome/138.0.0.0 Safari/537.36",
]
POLICY = """
lists:
  bots: {type: substring, entries: [GPTBot, Bytespider]}
filters:
  - {name: bots, match: {ua: {in: bots}}, action: deny}
limits:
  - {name: requests, limit: 60/1m, algorithm: sliding-window, ban: [30m, 2h]}
  - {name: login, match: {method: POST, path: /login}, limit: 5/15m}
"""


def line(seconds, ip, path="/", status=200, ua=BROWSERS[0], method="GET", zone_hours=0):
    zone = datetime.timezone(datetime.timedelta(hours=zone_hours))
    moment = (START + datetime.timedelta(seconds=seconds)).astimezone(zone)
    return (f'{ip} - - [{moment:%d/%b/%Y:%H:%M:%S %z}] "{method} {path} HTTP/1.1" '
            f'{status} 512 "-" "{ua}"\n')


def day_of_traffic(visitors=3000):
    """Lines in order of time."""
    chance = random.Random(1)
    events = []
    for number in range(visitors):
        ip, ua = f"2001:db8:{number:x}::1", chance.choice(BROWSERS)
        moment = chance.triangular(0, 86000, 52000)
        for _ in range(min(int(chance.lognormvariate(2.1, 0.8)) + 1, 90)):
            moment += chance.expovariate(0.5)
            events.append((moment, ip, f"/product/{chance.randrange(500)}", 200, ua))
    events += [(31000 + n * 0.7, "203.0.113.66", f"/product/{n}", 200, "python-requests/2.32")
               for n in range(visitors * 2)]
    events += [(68000 + n * 2, "198.51.100.23", "/login", 401, "curl/8.5.0", "POST")
               for n in range(visitors // 2)]
    events += [(n * 43, "192.0.2.80", f"/product/{n}", 200, "Mozilla/5.0 (compatible; GPTBot/1.2)")
               for n in range(visitors * 2 // 3)]
    return [line(*event) for event in sorted(events)]
