"""Compares a release's answers with a later one's, which may add fields and nothing else."""


def differences(old, new, at=""):
    if isinstance(old, dict) and isinstance(new, dict):
        for name, value in old.items():
            if name in new:
                yield from differences(value, new[name], f"{at}.{name}")
            else:
                yield f"{at}.{name}: is gone"
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            yield f"{at}: had {len(old)} entries, and has {len(new)}"
        else:
            for index, pair in enumerate(zip(old, new, strict=True)):
                yield from differences(*pair, f"{at}[{index}]")
    elif type(old) is not type(new) or old != new:
        yield f"{at}: was {old!r}, and is {new!r}"


def assert_contained(old, new):
    """Each is a dict of answers, by what was asked."""
    assert old, "there is nothing to compare"
    found = [line for name in old for line in differences(old[name], new[name], f"{name} ")]
    assert not found, "\n  ".join([f"{len(found)} differences:", *found[:20]])
