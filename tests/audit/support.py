async def trail(world, *fields, **filters):
    """Every entry that matches, oldest first: whole, or as a tuple of those fields."""
    found, query = [], dict(filters)
    while True:
        reply = await world.admin.get("/v1/admin/audit", params=query)
        assert reply.status_code == 200, reply.text
        found += reply.json()["data"]
        if not (cursor := reply.json()["next_cursor"]):
            return [tuple(map(each.get, fields)) if fields else each for each in reversed(found)]
        query["cursor"] = cursor
