"""An operator who follows the manual, through the real commands. Every call here blocks."""

import os
import re

from tests.support.processes import run_command
from tests.support.stores import wait_until
from tests.support.world import ADMIN_KEY, PROVIDERS

MOST_TRIES = 4
# For the gateway to say by itself that its store is old.
NOTICED_WITHIN = 60

_HISTORY = re.compile(r"(?m)^ *--history (\w+) .* up to (.*)$")
_UNRECOGNISED = re.compile(r"(?m)^unrecognised +(\S+) +(\S+)")
_SHOWS_NO_REFERENCES = re.compile(r"(\w+)'s listing may be incomplete: it shows no references")


class Operator:
    def __init__(self, machine, transcript_path):
        self._machine = machine
        self._gateway = machine.gateway
        self._transcript_path = transcript_path
        # Each provider and order id that a report called unrecognised.
        self.told_of = set()

    def restore_from_copy(self):
        restore = ("restore", self._machine.copy_url)
        succeeded, output = self._run(*restore)
        # A snapshot that went on to take orders has begun a second history.
        if histories := _HISTORY.findall(output):
            newest, _ = max(histories, key=lambda each: each[1])
            succeeded, output = self._run(*restore, "--history", newest)
        if not succeeded:
            self._reconcile(output)
        self._gateway.start()
        self._resume()

    def start_on_snapshot(self):
        """Returns whether the gateway noticed. If it did not, nobody has reason to do anything."""
        before = len(self._gateway.events("store_is_old"))
        self._gateway.start()
        try:
            wait_until(
                lambda: self._gateway.events("store_is_old")[before:], timeout=NOTICED_WITHIN
            )
        except AssertionError:
            return False
        self._reconcile()
        self._resume()
        return True

    def _reconcile(self, output=""):
        """A listing is trusted only if it hides references, which the look-alikes then test."""
        for _ in range(MOST_TRIES):
            trust = [f"--trust={name}" for name in _SHOWS_NO_REFERENCES.findall(output)]
            succeeded, output = self._run("restore", "--reconcile", *trust)
            if succeeded:
                return
        raise AssertionError(f"the restore cannot be finished:\n{output}")

    def _resume(self):
        for command in (("connections", "resume", *PROVIDERS), ("webhooks", "resume")):
            succeeded, output = self._run(*command)
            if not succeeded:
                self._reconcile(output)
                succeeded, output = self._run(*command)
            assert succeeded, output

    def _run(self, *arguments):
        remote = {"REWARDS_GATEWAY_URL": self._gateway.url, "REWARDS_GATEWAY_KEY": ADMIN_KEY}
        local = ("--config", self._gateway.config_path) if arguments[0] == "restore" else ()
        result = run_command(*arguments, *local, env=os.environ | self._machine.env | remote)
        output = result.stdout + result.stderr
        with self._transcript_path.open("a") as transcript:
            transcript.write(f"$ rewards-gateway {' '.join(arguments)}\n{output}\n")
        self.told_of.update(_UNRECOGNISED.findall(output))
        return result.returncode == 0, output
