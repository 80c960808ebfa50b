// What the types that openapi-typescript generates must allow and refuse. It is only compiled.

import type { webhooks } from "./rewards-api.js";
import type { RewardsEvent, Schemas } from "./rewards-client.js";

const laterStatus: Schemas["Order"]["status"] = "gift_wrapped";
const knownStatus: Schemas["Status"] = "fulfilled";
// @ts-expect-error: the known values are still a list
const unlistedStatus: Schemas["Status"] = "gift_wrapped";
// @ts-expect-error: a request takes only known values
const unlistedType: Schemas["EndpointRequest"] = { url: "", events: ["parcel.lost"] };
// @ts-expect-error: what has no default is still required
const noItems: Schemas["OrderRequest"] = {};

function describe(event: RewardsEvent): string {
  switch (event.type) {
    case "order.updated":
      return (event.data satisfies Schemas["OrderEvent"]).status;
    case "budget.threshold":
      // @ts-expect-error: its data is not an order's
      return event.data.status;
    default:
      return `${event.id} is a ${event.type}`;
  }
}

declare const unknownEvent: Schemas["UnknownEvent"];
describe(unknownEvent);

declare const post: webhooks["order.updated"]["post"];
post.parameters.header["webhook-signature"] satisfies string;
describe(post.requestBody.content["application/json"]);
