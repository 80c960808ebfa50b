"""A programme's daily and monthly limits: how far each is used, and events as they fill."""

from datetime import date
from decimal import Decimal

from msgspec import UNSET

from gateway.config import Config, ConfigError, ProgrammeSettings
from gateway.events import FIELD, EventLog, stored_event
from gateway.lib.days import ONE_DAY, day_at, next_month, start_of
from gateway.orders.repository import OrderRepository
from gateway.orders.rules import spend_limits
from gateway.store import Script
from schemas.events import BUDGET_THRESHOLD, BudgetEvent
from schemas.finance import Budget, PeriodBudget
from schemas.money import PLACES, ZERO, Money
from schemas.reading import Fault

_ANNOUNCE = Script("""#!lua flags=allow-oom
if redis.call('SADD', KEYS[1], ARGV[1]) == 1 then
  redis.call('XADD', KEYS[2], '*', ARGV[2], ARGV[3])
end
""")


class Budgets:
    """Reports how much of its limits a programme has used, and announces each threshold once."""

    def __init__(self, orders: OrderRepository, events: EventLog) -> None:
        self._store = orders.store
        self._spend_key = orders.keys.spend
        self._events = events
        # The latest period in which each threshold is known to have had its event.
        self._announced: dict[tuple[str, str, Decimal], str] = {}

    def announced_key(self, programme: str) -> str:
        """The set of thresholds that have had their event."""
        return self._store.tagged(programme, "thresholds")

    async def on(self, day: date, programme: str, settings: ProgrammeSettings) -> Budget:
        currency, zone = settings.currency, settings.time_zone
        used: dict[str, int] = {}
        if currency:  # read together, since releasing a held order changes both counters
            names = [*spend_limits.counters(currency, day).values()]
            names += spend_limits.reserved_counters(currency, day).values()
            units = await self._store.call("HMGET", self._spend_key(programme), *names)
            used = {name: int(each or 0) for name, each in zip(names, units, strict=True)}

        def reserved_in(name: str) -> Money | None:
            if currency is None:
                return None
            counter = spend_limits.reserved_counters(currency, day)[name]
            return Money.from_minor_units(used[counter], currency)

        def period(name: str, next_begins: date) -> PeriodBudget:
            limit = spent = remaining = None
            if currency and (reserved := reserved_in(name)):
                taken = Money.from_minor_units(
                    used[spend_limits.counters(currency, day)[name]], currency
                )
                spent = Money(taken.amount - reserved.amount, currency)
                if (most := getattr(settings.limits, f"per_{name}")) is not None:
                    limit = Money.rounded(most, currency)
                    remaining = Money.rounded(max(most - taken.amount, ZERO), currency)
            return PeriodBudget(
                limit=limit,
                spent=spent,
                remaining=remaining,
                resets_at=start_of(next_begins, zone),
                reserved=reserved_in(name),
            )

        return Budget(
            time_zone=zone,
            per_day=period("day", day + ONE_DAY),
            per_month=period("month", next_month(day)),
            reserved=reserved_in("all"),
        )

    async def announce(self, day: date, programme: str, settings: ProgrammeSettings) -> None:
        """Makes an event for each threshold that is reached, unless any gateway already has."""
        limits = settings.limits
        if not (settings.budget_thresholds and (limits.per_day or limits.per_month)):
            return
        budget, key = await self.on(day, programme, settings), self.announced_key(programme)
        for name, period, label in (
            ("per_day", budget.per_day, day.isoformat()),
            ("per_month", budget.per_month, f"{day:%Y-%m}"),
        ):
            if not (period.limit and period.spent and period.reserved):
                continue
            taken = period.spent.amount + period.reserved.amount
            for percent in sorted(settings.budget_thresholds):
                threshold = f"{label} {percent.normalize():f}"
                if not taken or taken * 100 < period.limit.amount * percent:
                    break
                if self._announced.get((programme, name, percent)) == label:
                    continue
                event = BudgetEvent(
                    programme=programme,
                    budget=name,
                    period=label,
                    percent=percent,
                    limit=period.limit,
                    spent=period.spent,
                    resets_at=period.resets_at,
                    reserved=period.reserved if period.reserved.amount else UNSET,
                )
                arguments = (threshold, FIELD, stored_event(BUDGET_THRESHOLD, event))
                await self._store.run(_ANNOUNCE, [key, self._events.key(programme)], arguments)
                self._announced[programme, name, percent] = label
                self._events.announce(programme)

    async def check_currencies(self, config: Config, *, replacing: Config | None = None) -> None:
        """Raises ConfigError if a change of currency would start a limit afresh."""
        if faults := await self.currency_faults(config, replacing=replacing):
            raise ConfigError(faults)

    async def currency_faults(self, config: Config, *, replacing: Config | None) -> list[Fault]:
        faults, earlier = [], replacing.programmes if replacing else {}
        for programme, settings in config.programmes.items():
            limits, day = settings.limits, day_at(self._store.now(), settings.time_zone)
            if limits.per_month is None and limits.per_day is None:
                continue
            period = "day" if limits.per_month is None else "month"
            counters = (spend_limits.counters(currency, day)[period] for currency in PLACES)
            stored = await self._store.call("HMGET", self._spend_key(programme), *counters)
            spent = {c: int(units) for c, units in zip(PLACES, stored, strict=True) if units}
            others = [
                str(Money.from_minor_units(units, currency))
                for currency, units in spent.items()
                if units and currency != settings.currency
            ]
            # At start-up the previous configuration is unknown, so any currency spent this period
            # is accepted. Otherwise an order taken during a change would stop a restart.
            was = earlier.get(programme, settings).currency
            if others and (settings.currency not in spent or was not in (None, settings.currency)):
                message = (
                    f"cannot change while {' and '.join(others)} counts against limits.per_"
                    f"{period}; change it before the next {period}'s first order, or make a new "
                    "programme"
                )
                name = self._store.names.to_current.programme(programme)
                faults.append(Fault(f"programmes.{name}.currency", message, "currency_in_use"))
        return faults
