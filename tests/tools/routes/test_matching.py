from gateway.tools.routes.matching import Description, Evidence, Matcher

STOCK = [
    Description("Orlo Cordless Phone, Black"),
    Description("Cordless telephone set", "Orlo", model="KX-650"),
    Description("Handset", barcode="0036000291452"),
    Description("Garden Hose", model="KX650"),
    Description("Quills Gift Card"),
    Description("Brewhouse"),
]


def best(wanted, among=lambda _: True):
    return Matcher(STOCK).best(wanted, among=among)


def test_a_barcode_counts_before_a_model_and_a_model_before_a_name():
    wanted = Description("Orlo Cordless Phone Black", model="kx650", barcode="036000291452")
    assert [(each.position, each.evidence) for each in best(wanted)[:3]] == [
        (2, Evidence.BARCODE),
        (1, Evidence.MODEL),
        (0, Evidence.NAME),
    ]


def test_a_model_number_does_not_match_quite_another_thing():
    matches = best(Description("Orlo Cordless Phone Black", model="KX650"))
    assert [each.position for each in matches if each.evidence is Evidence.MODEL] == [1]


def test_being_a_gift_card_does_not_make_two_brands_alike():
    near = [each.position for each in best(Description("Brewhouse Gift Card")) if each.is_near]
    assert near == [5]


def test_a_product_that_is_ruled_out_is_not_matched_even_by_barcode():
    assert best(STOCK[2], among=lambda position: position == 5) == []


def test_the_work_for_one_product_does_not_grow_with_the_catalogue(monkeypatch):
    monkeypatch.setattr("gateway.tools.routes.matching._POSTINGS_READ", 20)
    asked = []
    matcher = Matcher([*STOCK, *[Description("Mug")] * 500])
    for name in ("Mug", "Brewhouse Mug"):
        matcher.best(Description(name), among=lambda position: asked.append(position) or False)
    assert 5 in asked
    assert len(asked) < 100
