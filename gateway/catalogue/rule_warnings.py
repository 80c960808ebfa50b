"""Rules that do less than they seem to, in sentences for `check`, `plan` and the log."""

from collections.abc import Iterator, Mapping

import msgspec
from msgspec.structs import asdict, replace

from gateway.catalogue.snapshot import Catalogue
from gateway.config import ProductRule, ProgrammeSettings
from gateway.store.names import Translation

# How many rewards a warning names.
_NAMED = 5


def rule_warnings(
    programme: ProgrammeSettings, catalogues: Mapping[str, Catalogue], names: Translation
) -> Iterator[str]:
    """A rule is not said to match nothing while a catalogue that it covers is missing."""
    for key, rules in programme.rule_lists():
        for at, rule in enumerate(rules):
            covered = [rule.provider] if rule.provider else programme.providers
            loaded = [catalogues[name] for name in covered if name in catalogues]
            problems = []
            if len(loaded) == len(covered) and not any(each.ruled([rule]) for each in loaded):
                problems.append("matches no product")
                if rule.category in programme.categories:
                    problems.append("`category` means a provider's, and not the programme's own")
            if key == "exclude":
                problems += _brand_left_on_sale(programme, rule, loaded, names)
            if problems:
                yield f"{key}[{at}] {_written(names.value(rule))} {'; '.join(problems)}"
    yield from _shares_without_routes(programme, names)


def _shares_without_routes(programme: ProgrammeSettings, names: Translation) -> Iterator[str]:
    for provider in (name for name, share in programme.split.items() if share):
        if without := [
            name
            for name, reward in programme.rewards.items()
            if reward.strategy is None and all(each.provider != provider for each in reward.routes)
        ]:
            more = f" and {len(without) - _NAMED} more" if len(without) > _NAMED else ""
            yield (
                f"split gives {names.connection(provider)} a share, but it is no route of "
                f"{', '.join(without[:_NAMED])}{more}"
            )


def _brand_left_on_sale(
    programme: ProgrammeSettings, rule: ProductRule, catalogues: list[Catalogue], names: Translation
) -> Iterator[str]:
    """Only some providers say what a product's brand is."""
    if rule.brand is None or rule.name is not None:
        return
    by_name = replace(rule, brand=None, name=rule.brand)
    counts = [
        f"{count} at {names.connection(each.provider)}"
        for each in catalogues
        if not each.index.brands and (count := len(each.ruled([by_name]) & each.allowed(programme)))
    ]
    if counts:
        yield (
            f"misses products that have no brand but are named so ({', '.join(counts)}): "
            f"add {_written(names.value(by_name))}"
        )


def _written(rule: ProductRule) -> str:
    given = ((key, value) for key, value in asdict(rule).items() if value is not None)
    conditions = (f"{key} = {msgspec.json.encode(value).decode()}" for key, value in given)
    return f"{{ {', '.join(conditions)} }}"
