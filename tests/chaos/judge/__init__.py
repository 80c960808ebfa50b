"""Holds the gateway's account against the providers' records and the receiver's log.

It does no I/O, and shares no code or table with the gateway or its adapters.
"""

from tests.chaos.judge import cases, disasters, holds, journal, mail, money, operations, orders


def _unfired(evidence):
    """A run proves nothing about a fault that it never met."""
    return (
        f"{kind} on {name} at {at}"
        for at, name, kind in dict.fromkeys(evidence.due)
        if not evidence.fired.get((at, name, kind))
    )


def _errors(evidence):
    return (f"{event}, {count} times" for event, count in evidence.errors_logged.items())


CHECKS = {
    "duplicates": orders.duplicates,
    "acknowledged orders lost": orders.lost,
    "provider orders unknown to the gateway": orders.unknown,
    "missing events": orders.missing_events,
    "final statuses that disagree": orders.disagreements,
    "resent from review": orders.resent,
    "wrong codes": money.wrong_codes,
    "missing codes": money.missing_codes,
    "codes not mailed": mail.unmailed,
    "mail to the wrong person": mail.misdirected,
    "mail repeated": mail.repeated,
    "wrong hand-overs": mail.wrong_handovers,
    "wrong amounts": money.wrong_amounts,
    "wrong spend": money.wrong_spend,
    "wrong journal": journal.wrong_entries,
    "wrong spend report": journal.wrong_report,
    "operations done twice": operations.repeated,
    "operations lost or misreported": operations.misreported,
    "held orders sent early": holds.sent_early,
    "held orders sent unapproved": holds.sent_unapproved,
    "held orders sent after a stop": holds.sent_after_a_stop,
    "orders left held": holds.left_held,
    "wrong decisions": holds.wrong_decisions,
    "wrong reserved spend": holds.wrong_reserved,
    "cases beyond the bound": cases.beyond_the_bound,
    "sound requests turned away": lambda evidence: evidence.turned_away,
    "keys written to an empty store": lambda evidence: evidence.written_to_empty_store,
    "faults that never fired": _unfired,
    "errors logged": _errors,
}
DISASTER_CHECKS = disasters.CHECKS | {
    name: CHECKS[name] for name in ("sound requests turned away", "errors logged")
}
# These are known before the records have settled, and say nothing of whether they will.
KNOWN_EARLY = {
    "sound requests turned away",
    "keys written to an empty store",
    "faults that never fired",
    "errors logged",
    "snapshots not noticed",
    "orders lost from before the copy",
}
# While any of these is left, the gateway may only be behind its providers.
CATCHING_UP = {
    "acknowledged orders lost",
    "provider orders unknown to the gateway",
    "final statuses that disagree",
    "orders left held",
    "orders left waiting",
}
# No wait can mend these, or make the run worth finishing.
LASTING = (
    *("duplicates", "wrong codes", "wrong amounts", "operations done twice"),
    *("held orders sent early", "held orders sent unapproved", "held orders sent after a stop"),
    *("mail to the wrong person", "mail repeated"),
)


def judge(evidence):
    """Each count's offences, in words. The run is clean if there are none."""
    checks = DISASTER_CHECKS if evidence.disasters else CHECKS
    return {name: list(check(evidence)) for name, check in checks.items()}
