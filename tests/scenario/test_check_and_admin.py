"""penstock check and penstock admin."""

import json
import re

from harness import PENSTOCK, ROOT, Decision, penstock
from programs import run

IP = "ip=203.0.113.7"
POLICY = "limits: [{name: login, limit: 1/1d}]"


def test_check_says_the_verdict_and_exits_with_it(lab):
    node = lab.node(POLICY)

    def check(*words):
        return penstock("check", "--socket", node.socket, *words)

    explained = check("--explain", IP)
    assert explained.returncode == 0 and "login" in explained.stdout.split("\n", 1)[1]
    assert "login" in "".join(json.loads(check("--explain", "--json", IP).stdout)["explanation"])
    allowed = check(IP, "path=/a=b")
    assert allowed.returncode == 0 and allowed.stdout.startswith("allow; 0 of 1 left")
    refused = check(IP)
    assert refused.returncode == 1 and refused.stdout.startswith("deny 429: limit 'login'; retry")
    fields = json.loads(check(IP, "--json").stdout)
    assert tuple(fields) == Decision._fields
    assert (fields["verdict"], fields["rule"]) == ("deny", "login")
    assert int(fields["headers"]["Retry-After"]) > 86000
    for word in ("ip=nonsense", "nonsense"):
        failed = check(word)
        assert (failed.returncode, failed.stdout) == (2, "") and "'nonsense'" in failed.stderr


def test_the_flag_beats_the_environment_which_beats_the_file(lab):
    config = lab.folder / "penstock.yaml"
    config.write_text(f"socket: {lab.folder}/file.sock")
    in_file = {"PENSTOCK_CONFIG": str(config)}
    in_both = {**in_file, "PENSTOCK_SOCKET": f"{lab.folder}/environment.sock"}
    for name, flags, env in [("file", [], in_file), ("environment", [], in_both),
                             ("flag", ["--socket", lab.folder / "flag.sock"], in_both)]:
        failed = penstock("admin", *flags, "STATS", env=env)
        assert failed.returncode == 2
        assert f"no node is listening on {lab.folder}/{name}.sock" in failed.stderr


def test_a_frozen_node_is_given_up_on(lab):
    node = lab.node(POLICY)
    node.freeze()
    failed = penstock("check", "--socket", node.socket, "--timeout", "100ms", IP)
    assert failed.returncode == 2 and "did not answer in time" in failed.stderr


def test_admin_prints_replies_and_errors(lab):
    node = lab.node(POLICY)

    def admin(*words):
        return penstock("admin", "--socket", node.socket, *words)

    assert admin("BAN", "203.0.113.9", "1h", "--card \x1b[2J testing").returncode == 0
    bans = admin("BANS").stdout
    assert "203.0.113.9" in bans and "--card" in bans and "\x1b" not in bans
    assert json.loads(admin("STATS").stdout)["banned_ips"] == 1
    assert admin("UNBAN", "203.0.113.9").stdout == "1\n"
    failed = admin("BAN", "203.0.113.9", "soon")
    assert (failed.returncode, failed.stdout) == (2, "") and "'soon'" in failed.stderr
    for late in (["--socket", "other.sock"], ["--socket=other.sock"]):
        failed = admin("BAN", "203.0.113.9", "1h", *late)
        assert failed.returncode == 2 and "--socket must come before" in failed.stderr
    assert node.stats()["banned_ips"] == 0


def test_every_subcommand_has_help():
    for name in ("serve", "check", "admin", "validate", "replay", "reference"):
        for shown in (penstock(name, "--help"), penstock("help", name)):
            assert shown.returncode == 0 and shown.stdout.startswith(f"Usage: penstock {name}")


def test_a_policy_is_pushed_as_text_from_a_file_or_from_standard_input(lab):
    node = lab.node(POLICY)
    text = "limits:\n  - name: pushed\n    limit: ${COUNT}/1d\n"
    file = lab.folder / "policy.yaml"
    file.write_text(text, encoding="utf-16")

    def push(source, count, given=text):
        return penstock("admin", "--socket", node.socket, "policy", "push", source, input=given,
                        env={"COUNT": str(count)} if count else {})

    for count, source in enumerate([text, file, "-"], 5):
        assert push(source, count).returncode == 0
        assert node.peek(ip="203.0.113.7").limit == count
    for failed, cause in [(push(text, None), "COUNT"), (push("absent.yaml", 1), "No such file"),
                          (push("-", 1, given=""), "is empty")]:
        assert failed.returncode == 2 and cause in failed.stderr
    assert node.peek(ip="203.0.113.7").limit == 7


def test_a_misplaced_word_is_shown_its_place():
    for words, advice in [(["unban", "203.0.113.9"], "did you mean 'penstock admin unban'?"),
                          (["--redis=redis://:sesame@host", "serve"], "flags come after"),
                          (["serv"], "did you mean 'serve'?")]:
        failed = penstock(*words)
        assert failed.returncode == 2 and advice in failed.stderr and "sesame" not in failed.stderr


def test_a_node_that_cannot_listen_names_the_setting_to_change(lab):
    taken, free = lab.node(POLICY).socket, lab.folder / "free.sock"
    for flags, setting in [(["--socket", taken], "--socket, PENSTOCK_SOCKET"),
                           (["--socket", free, "--http", taken], "--http or http.listen")]:
        failed = penstock("serve", "--data-dir", lab.folder, *flags)
        assert failed.returncode == 1 and f"to listen elsewhere, set {setting}" in failed.stderr


def run_manual(node, heading, lines=slice(None)):
    """Runs the first shell block under a heading of docs/administration.md."""
    section = (ROOT / "docs" / "administration.md").read_text().split(f"## {heading}\n")[1]
    block = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1]
    run("bash", "-e", "-c", "\n".join(block.splitlines()[lines]), cwd=node.folder,
        env={"PATH": f"{PENSTOCK.parent}:/usr/bin:/bin", "PENSTOCK_SOCKET": str(node.socket)})


def test_the_manuals_everyday_jobs(lab):
    node = lab.node()
    node.call("BAN", "198.51.100.1", "1h")
    run_manual(node, "Everyday jobs")
    assert node.check(ip="198.51.100.1").rule == "whitelist"
    assert node.check(ip="203.0.113.9").limit == 1000
    assert node.check(ip="192.0.2.1").cause == "ban"


def test_the_manuals_push_and_its_rollback(lab):
    node = lab.node(POLICY)
    node.call("POLICY", "PUSH", "limits:\n  - {name: first, limit: 2/1d}\n")
    (node.folder / "policy.yaml").write_text("limits: [{name: second, limit: 3/1d}]")
    for lines, limit in [(slice(3), 3), (slice(3, 5), 2), (slice(5, 6), 1)]:
        run_manual(node, "Pushing a policy", lines)
        assert node.peek(ip="203.0.113.7").limit == limit
