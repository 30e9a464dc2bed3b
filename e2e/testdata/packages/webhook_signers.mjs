// Prints deliveries that the senders' own libraries have signed.
import { sign as signAsGitHub } from "@octokit/webhooks-methods";
import { ShopifyEventsHeader, ShopifyHeader } from "@shopify/shopify-api";
import { getHmac } from "@shopify/shopify-api/test-helpers";
import { Webhook } from "standardwebhooks";
import Stripe from "stripe";

const secret = process.argv[2];
const seconds = (date) => Math.floor(date / 1000);
const shopify = (names) => (id, body) => ({ [names.Hmac]: getHmac(body, secret), [names.WebhookId]: id });
const signers = [
  ["standard", true, (id, body, at) => ({
    "webhook-id": id, "webhook-timestamp": String(seconds(at)), "webhook-signature": new Webhook(secret).sign(id, at, body),
  })],
  ["stripe", true, (id, body, at) => ({
    "Stripe-Signature": Stripe.webhooks.generateTestHeaderString({ payload: body, secret, timestamp: seconds(at) }),
  })],
  ["github", false, async (id, body) => ({ "X-GitHub-Delivery": id, "X-Hub-Signature-256": await signAsGitHub(secret, body) })],
  ["shopify", false, shopify(ShopifyHeader)],
  ["shopify", false, shopify(ShopifyEventsHeader)],
];

const deliveries = [];
for (const [sender, signsTime, sign] of signers) {
  const id = `evt_${deliveries.length}`;
  const body = `{\r\n "data": {"id": "same", "name": "Zoë ☃"},\n "id": "${id}"}\n`;
  const [first, retry, stale] = await Promise.all([60, 0, 360].map((age) => sign(id, body, new Date(Date.now() - age * 1000))));
  deliveries.push({ sender, body, first, retry, stale: signsTime ? stale : null });
}
console.log(JSON.stringify(deliveries));
