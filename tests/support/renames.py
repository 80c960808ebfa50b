"""A configuration's tables, as an operator would edit them to rename or drop one."""

from tests.support.world import merged

_MENTIONS = {
    "programmes": ("programmes",),
    "providers": ("providers", "provider", "suppliers"),
    "webhooks": (),
}


def renamed(tables, table, old, new, *, formerly=True):
    """`formerly` may also be False, to leave the line out, or a name of your own."""

    def mentions(value, key):
        if isinstance(value, dict):
            return {k: mentions(each, k) for k, each in value.items()}
        if isinstance(value, list):
            return [mentions(each, key) for each in value]
        return new if key in _MENTIONS[table] and value == old else value

    tables = mentions(tables, None)
    line = {"formerly": old if formerly is True else formerly or None}
    tables[table][new] = merged(tables[table].pop(old), line)
    return tables


def dropped(tables, table, name, *, retired=False):
    def is_about_it(value):
        return table == "providers" and isinstance(value, dict) and value.get("provider") == name

    def without(value, key):
        if isinstance(value, dict):
            return {k: without(each, k) for k, each in value.items()}
        if isinstance(value, list) and key in _MENTIONS[table]:
            return [each for each in value if each != name]
        if isinstance(value, list):
            return [without(each, key) for each in value if not is_about_it(each)]
        return value

    tables = without(tables, None)
    del tables[table][name]
    tables["webhooks"] = {id: it for id, it in tables["webhooks"].items() if it["programmes"]}
    return merged(tables, {"retired": {table: [name]}}) if retired else tables
