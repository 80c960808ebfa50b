"""The `rewards-gateway` command. Each subcommand is the `command` of the module of its name."""

from importlib import import_module
from keyword import iskeyword

import click

# Summaries are kept here so that `--help` imports none of the modules.
COMMANDS = {
    "demo": "Try it all, with simulated providers.",
    "init": "Write a starter configuration with fresh keys.",
    "check": "Validate a configuration, then try its store and providers.",
    "probe": "Test that a real provider behaves as the gateway assumes.",
    "serve": "Run the API and the background work.",
    "routes": "Move many rewards to another connection.",
    "plan": "Show what a new configuration would change.",
    "reload": "Make a running gateway read its configuration again.",
    "orders": "Place the orders in a spreadsheet, or refresh one.",
    "review": "Decide the cases that wait for a person.",
    "reconcile": "Compare the providers' lists of orders with ours.",
    "connections": "See, pause and resume the connections to providers.",
    "webhooks": "See whether webhooks are paused, and resume them.",
    "mail": "Send a sample e-mail through the relay.",
    "import": "Import the orders that a provider already has.",
    "export": "Write orders to JSON Lines, CSV or a workbook.",
    "report": "Show what a programme has spent, or write it to CSV or a workbook.",
    "erase": "Erase one customer's personal details.",
    "backup": "Copy the store to a file.",
    "restore": "Fill an empty store from a backup.",
    "rotate-keys": "Encrypt stored data under a new encryption key.",
    "store": "Accept the loss of a store replica, or repair the embedded store.",
    "sandbox": "Run the three simulated providers.",
    "openapi": "Print the OpenAPI document.",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = cmd_name.replace("-", "_") + "_" * iskeyword(cmd_name)
        command: click.Command = import_module(f"{__name__}.{module}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="rewards-gateway", prog_name="rewards-gateway")
def main() -> None:
    """One catalogue and order API over your reward providers."""
