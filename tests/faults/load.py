"""What callers and operators ask of one node during a fault run, and the record of it."""

import random
import threading

from harness import Connection, ReplyError, decision, flatten

DAY = 86400
LIMITS = {
    "daily": {"algorithm": "fixed-window", "count": 20, "period": DAY},
    "bucket": {"algorithm": "token-bucket", "count": 5, "period": 1},
    "sliding": {"algorithm": "sliding-window", "count": 5, "period": 0.5},
    "pair": {"algorithm": "token-bucket", "count": 8, "period": DAY},
}
POLICY = "lists: {blocked: {type: exact}}\nlimits:\n" + "".join(
    f"  - {{name: {name}, key: {name}, algorithm: {limit['algorithm']},"
    f" limit: {limit['count']}/{round(limit['period'] * 1000)}ms}}\n"
    for name, limit in LIMITS.items()
) + "  - {name: offence, key: offender, limit: 1/1d, ban: forever}\n"

KEY_SECONDS = 0.8
KEYS_AT_ONCE = 2
ROUND_SECONDS = 0.015
ROUNDS_PER_ERRAND = 4


class Caller(threading.Thread):
    """Sends a few requests each round, and now and then runs an operator's errand."""

    def __init__(self, trial, index, errands):
        super().__init__(daemon=True)
        self.trial, self.index, self.history = trial, index, trial.history
        self.random = random.Random(f"{trial.seed} {index} {errands}")
        self.step = self.errand if errands else self.requests
        self.pause = ROUND_SECONDS * (ROUNDS_PER_ERRAND if errands else 1)
        self.connection, self.life, self.serial, self.mine = None, 0, 0, []
        self.crash = None

    def run(self):
        try:
            while not self.trial.over.wait(self.pause):
                self.turn()
        except Exception as error:
            self.crash = error
        self.hang_up()

    def turn(self):
        try:
            self.step()
        except OSError:
            self.hang_up()

    def hang_up(self):
        if self.connection:
            self.connection.close()
            self.connection, self.life = None, self.life + 1

    def pipeline(self, commands):
        self.connection = self.connection or Connection(self.trial.nodes[self.index].socket)
        return self.connection.pipeline(commands)

    def key(self):
        """Keys change often, so that new ones meet each fault below their limit."""
        turn = self.random.randrange(KEYS_AT_ONCE)
        return f"k{turn}-{int(self.trial.now() / KEY_SECONDS + turn / KEYS_AT_ONCE)}"

    def requests(self):
        # In a Cluster the two counters of the last kind mostly lie on different primaries.
        kinds = [["daily"], ["bucket"], ["sliding"], ["pair", "daily"]]
        asked = [{rule: self.key() for rule in self.random.choice(kinds)}
                 for _ in range(self.random.randint(1, 6))]
        sent, replies = self.trial.now(), [None] * len(asked)
        try:
            replies = self.pipeline(["CHECK", *flatten(counters)] for counters in asked)
        finally:
            for counters, reply in zip(asked, replies):
                self.record(counters, sent, reply)

    def record(self, counters, sent, reply):
        request = {"node": self.index, "sent": sent, "answered": self.trial.now(),
                   "counters": counters, "verdict": reply and str(reply), "degraded": True}
        if isinstance(reply, list):
            answer = decision(reply)
            request.update(verdict=answer.verdict, degraded=bool(answer.degraded),
                           remaining=answer.remaining)
        self.history["requests"].append(request)

    def errand(self):
        self.serial += 1
        name = f"n{self.index}-{self.serial}"
        self.random.choice([self.ban, self.ban, self.offend, self.unban, self.edit])(name)
        for ban in self.random.sample(self.mine, min(3, len(self.mine))):
            self.probe(ban["subject"])

    def probe(self, subject):
        (reply,) = self.pipeline([["PEEK", *subject.split("=")]])
        banned = decision(reply).cause == "ban"
        self.history["probes"].append({"subject": subject, "node": self.index, "life": self.life,
                                       "at": self.trial.now(), "banned": banned})

    def acknowledged(self, subject, stored):
        ban = {"subject": subject, "node": self.index, "at": self.trial.now(), "stored": stored,
               "lifted": False}
        self.history["bans"].append(ban)
        self.mine.append(ban)
        self.probe(subject)

    def ban(self, name):
        (reply,) = self.pipeline([["BAN", f"user={name}", "forever"]])
        if reply == "OK" or str(reply).startswith("NOTSTORED"):
            self.acknowledged(f"user={name}", stored=reply == "OK")

    def offend(self, name):
        replies = self.pipeline([["CHECK", "offender", name]] * 2)
        if decision(replies[1])[2:5] == (-1, "limit", "offence"):
            self.acknowledged(f"offender={name}", stored=False)

    def unban(self, _):
        if self.mine:
            ban = self.mine.pop(self.random.randrange(len(self.mine)))
            ban["lifted"] = None
            (reply,) = self.pipeline([["UNBAN", ban["subject"]]])
            stored = not isinstance(reply, ReplyError)
            if stored or str(reply).startswith("NOTSTORED"):
                ban.update(lifted=True, at=self.trial.now(), stored=stored)

    def edit(self, _):
        """Every node edits the same few things, so that edits collide."""
        name = f"shared{self.random.randrange(8)}"
        self.pipeline([self.random.choice([
            ["LIST", "ADD", "blocked", name],
            ["LIST", "DEL", "blocked", name],
            ["OVERRIDE", "SET", "daily", f"daily={name}", f"{self.serial}/1d"],
            ["OVERRIDE", "DEL", "daily", f"daily={name}"],
        ])])
