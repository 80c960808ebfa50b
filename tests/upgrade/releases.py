"""The releases that the working tree must take over from, and how each one is installed and run."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

RELEASES = {
    "0.1": "b20943f",
    "0.2": "474cee8",
}

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("gateway", "providers", "schemas")


@dataclass(frozen=True)
class Release:
    python: Path
    source: Path
    version: str | None = None
    # The working tree runs from its source, whichever checkout its environment was made for.
    runs_from_source: bool = False

    def environment(self, *more_paths):
        """Without the caller's own path or gateway, which would stand in for this release's."""
        ours = ("PYTHONPATH", "REWARDS_GATEWAY_", "OTEL_", "PYTEST_")
        kept = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
        paths = [self.source, *more_paths] if self.runs_from_source else more_paths
        return kept | {"PYTHONPATH": os.pathsep.join(map(str, paths)), "PYTHONSAFEPATH": "1"}

    def command(self, *arguments):
        return [self.python.with_name("rewards-gateway"), *map(str, arguments)]

    def run(self, command, *, cwd, paths=(), stdin=None):
        """Returns what the command printed, and fails with that if the command does."""
        done = subprocess.run(
            command,
            cwd=cwd,
            env=self.environment(*paths),
            input=stdin,
            capture_output=True,
            text=True,
            timeout=600,
        )
        said = f"{' '.join(map(str, command))} exited {done.returncode}"
        assert done.returncode == 0, f"{said}:\n{done.stdout}{done.stderr}"
        return done.stdout

    def check_runs_own_code(self, cwd):
        home = self.source if self.runs_from_source else self.python.parents[1] / "lib"
        where = f"for name in {PACKAGES}: print(__import__(name).__file__)"
        for file in self.run([self.python, "-c", where], cwd=cwd).splitlines():
            imported = Path(file).resolve()
            assert imported.is_relative_to(home.resolve()), f"{imported} is not under {home}"


WORKING_TREE = Release(Path(sys.executable), ROOT, runs_from_source=True)


def install(version):
    """Installs the release with its own constraints, unless an earlier run has."""
    commit = RELEASES[version]
    home = ROOT / f".venv-{commit}"
    release = Release(home / "bin/python", home / "source", version)
    # An environment holds its own path, so one that was moved is made again.
    stamp, wanted = home / "installed", f"{home} {sys.version}"
    if stamp.exists() and stamp.read_text() == wanted:
        return release

    files = archive_of(commit)
    print(f"Installing {commit} into {home.name} ...", flush=True)
    shutil.rmtree(home, ignore_errors=True)
    release.run([sys.executable, "-m", "venv", home], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(files)) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
        archive.extractall(release.source)
    # pytest, because `providers.contract` imports it.
    pip = [release.python, "-m", "pip", "install", "--constraint", "constraints.txt"]
    release.run([*pip, ".", "pytest"], cwd=release.source)
    stamp.write_text(wanted)
    return release


def archive_of(commit):
    done = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if done.returncode:
        sys.exit(
            f"Commit {commit} cannot be read from git: {done.stderr.decode().strip()}\n"
            "This check needs the repository's history. In a shallow clone, run "
            "`git fetch --unshallow`, or have CI check out every commit."
        )
    return done.stdout
