"""This release's version number."""

from importlib.metadata import version

VERSION = version("rewards-gateway")
