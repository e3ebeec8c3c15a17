"""Running other programs to their end."""

import subprocess

from harness import clean_environment


def run(*command, env=None, stderr=subprocess.PIPE, **options):
    """Returns the output of a command that must succeed."""
    done = subprocess.run(list(map(str, command)), env=clean_environment(env), text=True,
                          stdout=subprocess.PIPE, stderr=stderr, timeout=200, **options)
    assert done.returncode == 0, f"{command[0]}: {done.stdout}{done.stderr or ''}"
    return done.stdout
