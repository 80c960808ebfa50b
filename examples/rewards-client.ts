/**
 * What a platform needs around the rewards gateway's API. Copy this file; it needs Node 18 or
 * later, and these types beside it:
 *
 *     npx openapi-typescript $GATEWAY/openapi.json -o rewards-api.d.ts
 *
 * To order:
 *
 *     const rewards = new Rewards("https://rewards.example.com", apiKey, "staff");
 *     const order = await rewards.placeOrder("award-1041", request);
 *     const codes = await rewards.waitForCodes(order.id);
 *
 * To follow orders as they change:
 *
 *     const orders = new Orders();
 *     orders.apply(verifyWebhook(secret, headers, rawBody)); // in your webhook's handler
 *     await orders.catchUp(rewards);                         // at start-up, and now and then
 */

import { createHmac, timingSafeEqual } from "node:crypto";
import type { IncomingHttpHeaders } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import type { components } from "./rewards-api.js";

export type Schemas = components["schemas"];
export type RewardsEvent = Schemas["EventPage"]["data"][number] | Schemas["WebhookTest"];
type OrderState = Schemas["OrderEvent"] | Schemas["Order"];
type Page<T> = { data: T[]; next_cursor?: string | null };
type Query = Record<string, string>;

const ATTEMPTS = 6;
const WEBHOOK_TOLERANCE_SECONDS = 300;

/** The gateway said no, and would again. Decide by `code`; `errors` names each bad field. */
export class Refused extends Error {
  readonly code: string;
  readonly errors: Schemas["Problem"]["errors"];

  constructor(problem: Schemas["Problem"]) {
    super(problem.detail);
    this.code = problem.code;
    this.errors = problem.errors ?? [];
  }
}

/** No attempt got a clear answer. An order may exist: send it again later, with the same key. */
export class NoAnswer extends Error {}

/** The order's codes are still to come. */
export class TimeoutError extends Error {}

/** The post is not the gateway's, or is too old. Answer 401. */
export class BadSignature extends Error {}

/** The API of one programme. */
export class Rewards {
  readonly #base: string;
  readonly #apiKey: string;

  constructor(url: string, apiKey: string, programme: string) {
    this.#base = `${url}/v1/programmes/${programme}/`;
    this.#apiKey = apiKey;
  }

  /**
   * Buys once, however often it is called with this key and request.
   *
   * Save both before you call, and use the saved ones after a crash: a new key buys again.
   * Check the order's `status`, since one that a provider refused is `failed`.
   */
  placeOrder(key: string, request: Schemas["OrderRequest"]): Promise<Schemas["Order"]> {
    const headers = { "Idempotency-Key": key, "Content-Type": "application/json" };
    return this.#send("POST", "orders", headers, JSON.stringify(request));
  }

  get<T>(path: string, query: Query = {}): Promise<T> {
    return this.#send("GET", `${path}?${new URLSearchParams(query)}`);
  }

  /** Everything in a list such as `products` or `orders`. A short page is not the end. */
  async *each<T>(path: string, query: Query = {}): AsyncGenerator<T> {
    let page = await this.get<Page<T>>(path, query);
    yield* page.data;
    while (page.next_cursor) {
      page = await this.get<Page<T>>(path, { ...query, cursor: page.next_cursor });
      yield* page.data;
    }
  }

  /** The order's valid codes. There are none if it failed, or if its provider sends them. */
  async waitForCodes(orderId: string, seconds = 60): Promise<Schemas["IssuedCode"][]> {
    const deadline = Date.now() + seconds * 1000;
    while (true) {
      const order = await this.get<Schemas["Order"]>(`orders/${orderId}`);
      if (!order.items.some(mayGetCodes)) break;
      if (Date.now() >= deadline) {
        throw new TimeoutError(`${orderId} has no codes yet. Ask later; do not order again.`);
      }
      await sleep(1000);
    }
    const codes = await this.get<Schemas["IssuedCodePage"]>(`orders/${orderId}/codes`);
    return codes.data.filter((code) => code.status === "valid");
  }

  async #send<T>(method: string, path: string, extraHeaders = {}, body?: string): Promise<T> {
    // Built once, so that every attempt has the same key and the same body.
    const headers = new Headers({ Authorization: `Bearer ${this.#apiKey}`, ...extraHeaders });
    const url = new URL(path, this.#base);
    let pause = 0;
    let failure: unknown;
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      await sleep(pause * 1000);
      pause = 0.25 * (1 + Math.random()) * 2 ** attempt;
      try {
        const signal = AbortSignal.timeout(30_000);
        const reply = await fetch(url, { method, headers, body, signal });
        const text = await reply.text();
        if (reply.ok) return JSON.parse(text);
        failure = `HTTP ${reply.status}`;
        // These say nothing of what an earlier attempt did.
        if (attempt && [401, 403].includes(reply.status)) break;
        if (isRefusal(reply)) throw new Refused(JSON.parse(text));
        pause = Math.max(pause, Number(reply.headers.get("Retry-After")) || 0);
      } catch (error) {
        if (error instanceof Refused) throw error;
        failure = error;
      }
    }
    throw new NoAnswer(`${method} ${path}: ${failure}`, { cause: failure });
  }
}

/** Until a provider has accepted an item, it may move to one that gives us the codes. */
function mayGetCodes(item: Schemas["Order"]["items"][number]): boolean {
  return item.codes === "pending" || ["held", "queued", "unconfirmed"].includes(item.status);
}

/** An error page from a proxy does not say what the gateway did. */
function isRefusal(reply: Response): boolean {
  const fromGateway = reply.headers.get("Content-Type") === "application/problem+json";
  return fromGateway && reply.status < 500 && ![408, 429].includes(reply.status);
}

/** The event in a post. `body` must be the bytes as they arrived, before any parsing. */
export function verifyWebhook(
  secret: string,
  headers: IncomingHttpHeaders,
  body: Buffer,
): RewardsEvent {
  const { "webhook-id": eventId, "webhook-timestamp": sentAt } = headers;
  const key = Buffer.from(secret.replace(/^whsec_/, ""), "base64");
  const hmac = createHmac("sha256", key).update(`${eventId}.${sentAt}.`).update(body);
  const expected = Buffer.from(`v1,${hmac.digest("base64")}`);
  // There are several while a secret is being rotated.
  const signatures = String(headers["webhook-signature"]).split(" ").map((it) => Buffer.from(it));
  if (!signatures.some((it) => it.length === expected.length && timingSafeEqual(it, expected))) {
    throw new BadSignature("No signature matches.");
  }
  if (Math.abs(Date.now() / 1000 - Number(sentAt)) > WEBHOOK_TOLERANCE_SECONDS) {
    throw new BadSignature("The timestamp is too far from now.");
  }
  return JSON.parse(body.toString());
}

/** Your copy of each order's state. Keep `latest` and `cursor` in your own database. */
export class Orders {
  readonly latest = new Map<string, OrderState>();
  cursor: string | null = null;

  /** Ignores other types of event, including any that a later release adds. */
  apply(event: RewardsEvent): void {
    if (event.type === "order.created" || event.type === "order.updated") this.#save(event.data);
  }

  /** Applies the events since the last call, whether or not their webhooks arrived. */
  async catchUp(rewards: Rewards): Promise<void> {
    while (true) {
      let page: Schemas["EventPage"];
      try {
        page = await rewards.get("events", this.cursor ? { cursor: this.cursor } : {});
      } catch (error) {
        if (!(error instanceof Refused && error.code === "cursor_expired")) throw error;
        // The events that we missed are gone, so read the orders themselves.
        for await (const order of rewards.each<Schemas["Order"]>("orders")) this.#save(order);
        this.cursor = null;
        continue;
      }
      for (const event of page.data) this.apply(event);
      // Moved last, so that a crash repeats events and never skips one.
      this.cursor = page.next_cursor;
      if (!page.has_more) return;
    }
  }

  #save(order: OrderState): void {
    // Events repeat and arrive out of order. In a database, compare and write in one statement.
    const known = this.latest.get(order.id);
    if (!known || order.version > known.version) this.latest.set(order.id, order);
  }
}
