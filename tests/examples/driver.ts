// Lets the tests call the TypeScript example: a line of JSON in, and a line of JSON out.

import { createInterface } from "node:readline";
import { Orders, Refused, Rewards, verifyWebhook } from "./rewards-client.js";

const rewards = new Rewards(process.argv[2]!, process.argv[3]!, "staff");
const orders = new Orders();
const latest = () => Object.fromEntries(orders.latest);

const calls: Record<string, (...values: any[]) => unknown> = {
  place_order: (key, request) => rewards.placeOrder(key, request),
  wait_for_codes: (id, seconds) => rewards.waitForCodes(id, seconds),
  async each(path, query) {
    const all = [];
    for await (const one of rewards.each(path, query)) all.push(one);
    return all;
  },
  receive(secret, headers, body) {
    orders.apply(verifyWebhook(secret, headers, Buffer.from(body)));
    return latest();
  },
  catch_up: () => orders.catchUp(rewards).then(latest),
};

for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...values] = JSON.parse(line);
  try {
    console.log(JSON.stringify({ result: await calls[name]!(...values) }));
  } catch (error) {
    const detail = error instanceof Refused ? error.code : (error as Error).message;
    console.log(JSON.stringify({ error: `${(error as Error).constructor.name}: ${detail}` }));
  }
}
