"""`rewards-gateway check`."""

import asyncio
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import click
from msgspec.structs import replace

from gateway.admin.monitoring.backup_status import backup_status, key_problem
from gateway.admin.recovery.old_store import is_recovering
from gateway.bootstrap import Gateway
from gateway.catalogue import View
from gateway.catalogue.rule_warnings import rule_warnings
from gateway.cli.local import config_option
from gateway.config import Config, ConfigError, load_config
from gateway.config.backup import BackupSettings
from gateway.config.mail import MailSettings
from gateway.config.settings import Scope
from gateway.config.webhooks import DeliverySettings
from gateway.ledger.records import as_datetime
from gateway.lib.drill import DRILL_NOTICE
from gateway.mail import relay
from gateway.mail.composing import check_templates
from gateway.store import StoreRefused, StoreUnavailable, borrowed_store, open_store
from gateway.store.disk import disk_fault
from gateway.store.folder import DataFolder
from gateway.store.memory import NEARLY_FULL
from gateway.telemetry.setup import configure_logging
from gateway.tools.backup.destination import Destination, DestinationFailed
from gateway.tools.backup.fetching import newest_of_each_history
from gateway.tools.plan.handover import handover_warnings, skipped_routes
from gateway.tools.plan.inputs import Fetched, fetch_catalogue, read_inputs
from providers._proxies import DIRECT
from providers.errors import ProviderError
from providers.http import OpenGate
from providers.port import ConnectionSettings
from providers.registry import adapter_type, new_adapter
from schemas.features import Feature
from schemas.text import escaped

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red"}
_UPGRADE_NOTICE = (
    "An earlier release keeps this store. `serve` will take it over once that release's gateways "
    "have stopped, and they cannot start on it afterwards. Take a backup first."
)


class _Finding(NamedTuple):
    verdict: str
    subject: str
    detail: str


@click.command("check")
@config_option
@click.option(
    "--no-catalogues", is_flag=True, help="Do not fetch the catalogues, which can take a while."
)
def command(config_path: Path, no_catalogues: bool) -> None:
    """Validate a configuration, then try its store, its providers and its mail relay.

    Providers get read-only calls. The gateway may be running or not. Exits 1 if anything fails.
    It fetches each catalogue, and lists unreadable products, rules that match nothing, and codes
    that might be handed to nobody.
    """
    config = load_config(config_path)
    check_templates(config)
    configure_logging(replace(config.server, log_level="error"))
    _show([_Finding("ok", "configuration", str(config_path))])
    _show([*_webhook_warnings(config.webhook_delivery), *_top_up_warnings(config)])
    _show(list(listing_warnings(config)))
    findings = _show(_try_store(config)) + _show(asyncio.run(_try_providers(config)))
    if config.providers and not no_catalogues and not _any_failed(findings):
        findings += _show(list(_inspect_catalogues(config)))
    if config.mail:
        findings += _show(asyncio.run(_try_relay(config.mail)))
    if config.backup:
        findings += _show(asyncio.run(_try_destination(config.backup)))
    if _any_failed(findings):
        raise SystemExit(1)


def _any_failed(findings: list[_Finding]) -> bool:
    return any(finding.verdict == "failed" for finding in findings)


def _show(findings: list[_Finding]) -> list[_Finding]:
    for verdict, subject, detail in findings:
        click.echo(f"{click.style(f'{verdict:8}', fg=_COLOURS[verdict])}{subject}: {detail}")
    return findings


def _webhook_warnings(delivery: DeliverySettings) -> Iterator[_Finding]:
    if delivery.allow and delivery.proxy != DIRECT:
        detail = (
            "through a proxy, a name is admitted only if it is listed, and the address that it "
            "leads to cannot be checked. Have the proxy refuse loopback and link-local addresses."
        )
        yield _Finding("warning", "webhook_delivery.allow", detail)


def _top_up_warnings(config: Config) -> Iterator[_Finding]:
    for name, programme in config.programmes.items():
        if programme.limits.include_top_ups or not programme.limits.has_running_total:
            continue
        adapters = (adapter_type(config.providers[each].kind) for each in programme.providers)
        able = [
            f"clients.{client}"
            for client, settings in config.clients.items()
            if name in settings.programmes and Scope.CODES_WRITE in settings.scopes
        ]
        if able and any(Feature.CODE_TOP_UP in adapter.features for adapter in adapters):
            detail = (
                f"{' and '.join(able)} can top up vouchers past its limits. Set "
                "limits.include_top_ups = true, or give codes:redeem in place of codes:write."
            )
            yield _Finding("warning", f"programmes.{name}", detail)


def listing_warnings(config: Config) -> Iterator[_Finding]:
    for name, settings in config.providers.items():
        if Feature.IMPORT_ORDERS not in adapter_type(settings.kind).features:
            detail = (
                "it cannot list its orders, so if a snapshot of the store is put back, what it "
                "sold since may be bought again. Run `rewards-gateway store mark-old` first."
            )
            yield _Finding("warning", f"providers.{name}", detail)


def _try_store(config: Config) -> list[_Finding]:
    if config.store.embedded and (fault := disk_fault(DataFolder(config.store.data_dir))):
        return [_Finding("failed", "store", fault)]
    try:
        with borrowed_store(config.store):
            return asyncio.run(_inspect_store(config))
    except (ConfigError, StoreRefused, StoreUnavailable) as error:
        return [_Finding("failed", "store", str(error))]


async def _inspect_store(config: Config) -> list[_Finding]:
    async with open_store(config.store) as store:
        await store.check_writes()
        gateway = Gateway(config, store)
        # Validated only: putting it into service would change what running gateways see.
        warnings = [*store.warnings, *await gateway.validate(config)]
        warnings += await _store_warnings(gateway)
        if store.has_earlier_format:
            warnings.append(_UPGRADE_NOTICE)
        if store.drill_since:
            warnings.append(DRILL_NOTICE)
        elif await gateway.webhooks.pause.read():
            warnings.append("Webhooks are paused, until `rewards-gateway webhooks resume`.")
        if config.backup and not store.drill_since:
            status = await backup_status(store, config)
            if problem := await key_problem(store) or (status and status.problem):
                warnings.append(f"Its copy at backup.url is not being kept up. {problem}")
    where = f"embedded, in {config.store.data_dir}" if config.store.embedded else "it answers"
    where += f"; its id is {store.identity.id}"
    if config.store.durable_service:
        where += "; it is taken to be durable, as store.durable_service says"
    if not gateway.registry.connections:
        where += "; it is empty, as if no gateway had used it"
    return [_Finding("ok", "store", where), *(_Finding("warning", "store", w) for w in warnings)]


async def _try_destination(settings: BackupSettings) -> list[_Finding]:
    """Lists the copies. Nothing is written, since this may be a drill."""
    try:
        newest = await newest_of_each_history(Destination(settings))
    except DestinationFailed as error:
        return [_Finding("failed", "backup", str(error))]
    as_of = max((pieces[-1].as_of for _, pieces in newest.values()), default=0)
    has = f"a copy as of {as_datetime(as_of):%F %T} UTC" if as_of else "no copy yet"
    findings = [_Finding("ok", "backup", f"{settings.url} has {has}")]
    if len(newest) > 1:
        folders = ", ".join(copy.folder for copy, _ in newest.values())
        detail = (
            f"it has copies of stores that went different ways: {folders}. None of these expires, "
            "and `restore` will ask which to use. Delete those that you no longer need."
        )
        findings.append(_Finding("warning", "backup", detail))
    return findings


async def _store_warnings(gateway: Gateway) -> list[str]:
    warnings, connections = [], gateway.connections
    await connections.read_pauses()
    gap = await connections.gaps.stored()
    stored_name = gateway.store.names.to_stored.connection
    if is_recovering(gap, connections, map(stored_name, gateway.config.providers)):
        warnings.append("It is an old copy. Go on with `rewards-gateway restore --reconcile`.")
    if gap.unexplained:
        warnings.append(
            f"Gateway orders that providers have and it lacks: {gap.unexplained}. Unless another "
            "store uses the same account, run `rewards-gateway store mark-old`."
        )
    for name in sorted({*map(connections.current_name, gap.failed)} & {*gateway.config.providers}):
        warnings.append(f"Orders from before a restart wait until {name} lists its orders.")
    memory = await gateway.store.memory()
    if memory.limit and memory.used > NEARLY_FULL * memory.limit:
        warnings.append(
            f"It uses {memory.used / memory.limit:.0%} of its memory, and takes no new order once "
            "that is full. Give it more, or set or shorten retention.days."
        )
    return warnings


async def _try_providers(config: Config) -> list[_Finding]:
    return await asyncio.gather(*(_try_provider(*each) for each in config.providers.items()))


async def _try_provider(name: str, settings: ConnectionSettings) -> _Finding:
    subject, adapter = f"providers.{name}", new_adapter(name, settings, OpenGate())
    where = f"{adapter.title} at {settings.base_url}"
    if proxy := adapter.http.proxy_origin:
        where += f", through the proxy {proxy}"
    try:
        await adapter.check()
    except ProviderError as error:
        fix = error.fix or "check base_url and the credentials"
        detail = f"{where}: {_with_call(error)}. {fix[0].upper()}{fix[1:]}."
        return _Finding("failed", subject, detail)
    finally:
        await adapter.http.aclose()
    return _Finding("ok", subject, where)


async def _try_relay(settings: MailSettings) -> list[_Finding]:
    """Connects and logs in. Nothing is sent."""
    try:
        async with relay.connected(settings):
            detail = f"{settings.url} answers; `rewards-gateway mail test ADDRESS` sends a sample"
    except relay.MailError as error:
        return [_Finding("failed", "mail", f"{settings.url}: {error}.")]
    findings = [_Finding("ok", "mail", detail)]
    if not (settings.verifies_tls or settings.url.is_loopback):
        detail = "it is false, so others on the network may read codes and the relay's password."
        findings.append(_Finding("warning", "mail.require_tls", detail))
    return findings


def _inspect_catalogues(config: Config) -> Iterator[_Finding]:
    """Findings about each catalogue, fetched afresh: a stored copy may hide a broken provider."""
    inputs = read_inputs(config, config, with_catalogues=False)
    yield from (_Finding("warning", "catalogues", gap) for gap in inputs.gaps)
    catalogues = {}
    for name, fetched in asyncio.run(_fetch_catalogues(inputs.new)).items():
        subject = f"providers.{inputs.names.connection(name)}"
        if isinstance(fetched, ProviderError):
            yield _Finding("failed", subject, f"its catalogue cannot load: {_with_call(fetched)}")
            continue
        catalogues[name], skipped, listed = fetched
        if size := fetched.catalogue.size:
            if skipped:
                yield _Finding("warning", subject, f"{size} products, {skipped} skipped")
        elif skipped:
            yield _Finding("failed", subject, "its catalogue has no product that can be read")
        else:
            yield _Finding("warning", subject, "its catalogue is empty")
        for each in listed:
            yield _Finding("warning", subject, f"skipped {each.id or 'a product'}: {each.reason}")
    for name, programme in inputs.new.programmes.items():
        subject = f"programmes.{inputs.names.programme(name)}"
        view = View(programme, catalogues, now=time.time(), names=inputs.names)
        for warning in (
            *rule_warnings(programme, catalogues, inputs.names),
            *skipped_routes(view),
            *handover_warnings(inputs.new, name, view),
        ):
            yield _Finding("warning", subject, escaped(warning))


async def _fetch_catalogues(config: Config) -> dict[str, Fetched | ProviderError]:
    async def fetch(name: str, settings: ConnectionSettings) -> Fetched | ProviderError:
        try:
            return await fetch_catalogue(name, settings)
        except ProviderError as error:
            return error

    results = await asyncio.gather(*(fetch(*each) for each in config.providers.items()))
    return dict(zip(config.providers, results, strict=True))


def _with_call(error: ProviderError) -> str:
    call = error.operation
    return f"{call}: {error}" if call and call not in str(error) else str(error)
