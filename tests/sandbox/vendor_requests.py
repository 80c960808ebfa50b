"""The smallest good order for each simulated provider, with fields that a test can override."""

PROGRAM = "/api/v4/programs/4100"
SUPPLIER = "/api/v4/suppliers/61"
MEMBER = {"id": "m1", "full_name": "Ada Tester", "email": "ada@example.com"}
PRODUCT_LISTS = {
    "gps": "/api/v2/catalogues/1/products",
    "rewardops": f"{PROGRAM}/items",
    "giftpro": "/vouchers/",
}
ORDER_LISTS = {"gps": "/api/v2/orders", "rewardops": f"{PROGRAM}/orders", "giftpro": "/orders/"}


def order_gps(api, skus=("CAFE10",), **fields):
    order = {
        "product_id": "201",
        "customer_name": "Ada Tester",
        "customer_phone": "01632 960000",
        "recipient_email": "ada@example.com",
        "country": "UK",
        "remote_order": "ref1",
    }
    lines = {sku: {"line_item": {"name": "Treat", "sku": sku, "quantity": "2"}} for sku in skus}
    return api.post(ORDER_LISTS["gps"], json={"order": order | fields, "line_items": lines})


def order_rewardops(api, item=301, line=None, **fields):
    spend = [{"currency_code": "XRO-PTS", "amount": "1000"}]
    wanted = {"item_order_token": f"tok_{item}1==", "quantity": 2, "member_spend": spend}
    order = {"program_order_id": "ref1", "member": MEMBER, "items": [wanted | (line or {})]}
    return api.post(ORDER_LISTS["rewardops"], json={**order, "detailed": True, **fields})


def order_giftpro(api, fields=None):
    form = {
        "domainID": "720",
        "methodID": "11",
        "email": "ada@example.com",
        "paymentReferenceID": "ref1",
        "items[0][productID]": "8",
        "items[0][options][Value]": "10",
        "items[0][personalMessage][0]": "Merci, Zoë",
        "items[1][productID]": "1",
    } | (fields or {})
    return api.post("/orders/", files={name: (None, value) for name, value in form.items()})


PLACE = {"gps": order_gps, "rewardops": order_rewardops, "giftpro": order_giftpro}
