// Makes one charge for each name, all at once, with Stripe's own library and its retries. It prints what each call gave.
import Stripe from "stripe";

const [port, ...names] = process.argv.slice(2);
const outcomes = await Promise.all(names.map(async (name) => {
  const stripe = new Stripe("sk_test_1", { host: "127.0.0.1", port, protocol: "http", maxNetworkRetries: 12, telemetry: false });
  try {
    const charge = await stripe.charges.create({ amount: 5, currency: "eur", description: name }, { timeout: name === "slow" ? 1000 : 20000 });
    return [name, `${charge.id} ${charge.lastResponse.headers["idempotent-replayed"]}`];
  } catch (error) {
    return [name, `${error.type} ${error.statusCode} ${error.code}`];
  }
}));
console.log(JSON.stringify(Object.fromEntries(outcomes)));
process.exit(); // The library leaves the sockets of its retries open.
