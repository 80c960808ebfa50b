"""Changing what a sandbox charges for one of the standard treats."""


async def set_price(world, provider, price, *, refresh=True):
    """Of GPS's CAFE10 or RewardOps' 3011. Without `refresh`, the gateway's catalogue lags."""
    if provider == "gps":
        variants = {"0": {"variant_base_price": float(price)}}
        await world.control[provider].edit_product("201", variants=variants)
    else:
        pricing = {"GBP": {"regular_price": price, "sale_price": price}}
        await world.control[provider].edit_product(
            "301", supplier_items={"0": {"pricing": pricing}}
        )
    if refresh:
        await world.gateway.catalogues.refresh(provider)
