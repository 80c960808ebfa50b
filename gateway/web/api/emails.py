"""The e-mail that the gateway sends about an order."""

from litestar import Controller, Response, get, post
from litestar.di import NamedDependency
from litestar.params import FromPath, JSONBody

from gateway.config import Scope
from gateway.mail.service import MailService
from gateway.web.api.contract import Contract
from gateway.web.api.guards import requires_programme, requires_scope
from gateway.web.api.idempotency import REPLAYED, recorded
from gateway.web.api.request import ApiRequest
from schemas.mail import EmailRequest, OrderEmail
from schemas.pages import Page


class EmailController(Controller):
    """The routes that list an order's e-mails, and send it again."""

    path = "/programmes/{programme:str}/orders/{order_id:str}/emails"
    tags = ("Orders",)

    @get(
        operation_id="list_order_emails",
        guards=[requires_scope(Scope.ORDERS_READ), requires_programme],
    )
    async def list_order_emails(
        self,
        programme: FromPath[str],
        order_id: FromPath[str],
        mail: NamedDependency[MailService],
    ) -> Page[OrderEmail]:
        """What became of each e-mail about the order, oldest first, on one page."""
        return Page(await mail.emails(programme, order_id))

    @post(
        operation_id="create_order_email",
        guards=[requires_scope(Scope.CODES_READ), requires_programme],
        contract=Contract(
            statuses={202: "Queued. The order's list of e-mails shows how it goes.", 200: REPLAYED},
            errors={
                409: "`nothing_to_send`, `order_erased`, `mail_not_configured` or `drill`.",
                422: "`email` is needed, or `idempotency_key_reused`: that key, another address.",
                429: "`too_many_emails`: the order has had its `mail.resends_per_day`.",
            },
            example={"email": "new.address@example.com"},
            idempotent=True,
        ),
    )
    async def create_order_email(
        self,
        request: ApiRequest,
        programme: FromPath[str],
        order_id: FromPath[str],
        data: JSONBody[EmailRequest],
        mail: NamedDependency[MailService],
    ) -> Response[OrderEmail]:
        """E-mails the order's valid codes to its recipient, or to `email`.

        Any later e-mail about the order goes to the same address.
        """
        email, created = await mail.send_again(
            programme, order_id, data, key=request.idempotency_key, client=request.user.name
        )
        path = f"/v1/programmes/{programme}/orders/{order_id}/emails"
        return recorded(email, path, created=created, pending=True, done=202)
