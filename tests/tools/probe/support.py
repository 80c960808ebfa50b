"""Runs the probes in this process, against the sandbox."""

import msgspec

from gateway.config import read_config
from gateway.tools.probe.ordering import ProbeOrder
from gateway.tools.probe.report import report_of, terminal_lines
from gateway.tools.probe.run import probe
from schemas.requests import Address, Recipient
from tests.support.sandbox import Control

KINDS = ["gps", "rewardops", "giftpro"]
# Each is a voucher that is e-mailed.
SKUS = {"gps": "CAFE10", "rewardops": "3011", "giftpro": "8"}
SETTINGS = {"gps": {}, "rewardops": {}, "giftpro": {"time_zone": "Etc/GMT+5"}}
RECIPIENT = Recipient(
    name="Wilhelmina Quarrington",
    email="wilhelmina@example.com",
    phone="+442079460123",
    address=Address(line1="7 Larkspur Row", city="Ottermouth", postcode="OT1 2XY", country="GB"),
)


class Prober:
    def __init__(self, sandbox, store_settings):
        self.sandbox = sandbox
        self.store_settings = store_settings
        self.quotes = []

    def control(self, kind):
        return Control(self.sandbox.control_url, kind)

    async def say_yes(self, quote):
        self.quotes.append(quote)

    async def read(self, kind, order=None, **settings):
        return await probe_table(self.sandbox.connections[kind] | SETTINGS[kind] | settings, order)

    async def buy(self, kind, settings=None, **options):
        usual = {"sku": SKUS[kind], "recipient": RECIPIENT, "confirm": self.say_yes}
        order = ProbeOrder(store=self.store_settings, **usual | {"wait": 0} | options)
        return await self.read(kind, order, **settings or {})

    async def buy_and_follow(self, kind, settings=None, **options):
        await self.control(kind).advance_after(0.001)
        return await self.buy(kind, settings, **{"wait": 20} | options)


async def probe_table(table, order=None):
    config = read_config({"providers": {"vendor": {"rate_limit": 0} | table}})
    return await probe("vendor", config.providers["vendor"], order=order)


def having(run, verdict):
    return {id for id, x in (run.generic | run.assumptions).items() if x.verdict == verdict}


def printed(run):
    return "\n".join(terminal_lines(run, report_of(run)))


def written(run):
    return msgspec.json.encode(report_of(run)).decode()
