"""Programmes and their named rewards."""

from litestar import Controller, get
from litestar.di import NamedDependency
from litestar.params import FromPath

from gateway.config import Config, Scope
from gateway.connections import Connections
from gateway.orders.quoting.reward_search import RewardLists
from gateway.web.api.guards import requires_programme, requires_scope
from gateway.web.api.request import ApiRequest
from schemas.cursors import page_of
from schemas.features import Feature
from schemas.pages import Page, PageQuery
from schemas.programmes import Programme, ProgrammeProvider, RewardPage, RewardQuery

# A change list gives a caller nothing to do, and a client generated from 0.1 cannot read the word.
_SHOWN = [feature for feature in Feature if feature is not Feature.CHANGE_LIST]


class ProgrammeController(Controller):
    """The routes that list a key's programmes and each programme's named rewards."""

    path = "/programmes"
    tags = ("Programmes",)

    @get(operation_id="list_programmes")
    async def list_programmes(
        self,
        request: ApiRequest,
        params: NamedDependency[PageQuery],
        connections: NamedDependency[Connections],
        config: NamedDependency[Config],
    ) -> Page[Programme]:
        """The programmes that this key may use, with what each one's providers support."""
        configured = config.programmes
        programmes = []
        for name in sorted(configured.keys() & set(request.user.programmes)):
            settings = configured[name]
            providers = [
                ProgrammeProvider(
                    each.name, each.settings.kind, list(filter(each.supports, _SHOWN))
                )
                for each in map(connections.__getitem__, settings.providers)
            ]
            programme = Programme(
                id=name,
                currency=settings.currency,
                points=settings.points,
                features=[f for f in _SHOWN if all(f in each.features for each in providers)],
                providers=providers,
                time_zone=settings.time_zone,
            )
            programmes.append(programme)
        return page_of("programmes", programmes, lambda each: each.id.encode(), params)

    @get(
        "/{programme:str}/rewards",
        operation_id="list_rewards",
        guards=[requires_scope(Scope.CATALOGUE_READ), requires_programme],
    )
    async def list_rewards(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        params: NamedDependency[RewardQuery],
        rewards: NamedDependency[RewardLists],
    ) -> RewardPage:
        """Named rewards: names that stay the same whichever provider supplies them.

        With `country`, each has its total there. Any of the products' `search`, filters, `sort` or
        `facets` makes it a search, in which `country` also leaves out what does not go there.
        """
        return await rewards.page(programme, request.programme_settings, params)
