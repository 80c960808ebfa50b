"""Programmes and their named rewards."""

from gateway.config import Scope
from gateway.orders.rewards import reward_view
from gateway.web.api.routes import PROGRAMME, Call, Routes
from schemas.cursors import page_of
from schemas.features import Feature
from schemas.pages import Page, PageQuery
from schemas.programmes import Programme, ProgrammeProvider, Reward

routes = Routes("Programmes")


@routes("GET", "/v1/programmes", None)
async def list_programmes(call: Call, query: PageQuery) -> Page[Programme]:
    """The programmes that this key may use, with what each one's providers support."""
    configured = call.gateway.config.programmes
    programmes = []
    for name in sorted(configured.keys() & set(call.client.programmes)):
        settings = configured[name]
        providers = [
            ProgrammeProvider(each.name, each.settings.kind, list(filter(each.supports, Feature)))
            for each in map(call.gateway.connections.__getitem__, settings.providers)
        ]
        programme = Programme(
            id=name,
            currency=settings.currency,
            points=settings.points,
            features=[f for f in Feature if all(f in each.features for each in providers)],
            providers=providers,
        )
        programmes.append(programme)
    return page_of("programmes", programmes, lambda each: each.id.encode(), query)


@routes("GET", f"{PROGRAMME}/rewards", Scope.CATALOGUE_READ)
async def list_rewards(call: Call, query: PageQuery) -> Page[Reward]:
    """Named rewards: names that stay the same whichever provider supplies them."""
    rewards, view = call.settings.rewards, call.gateway.catalogues.view(call.settings)
    page = page_of("rewards", sorted(rewards), str.encode, query)
    return Page([reward_view(name, rewards[name], view) for name in page.data], page.next_cursor)
