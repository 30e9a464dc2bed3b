// A site with better-auth as it comes. PORT, ORIGIN and DATABASE_URL say where it runs.
// The routes under /test/ stand in for a person's mailbox.
import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { betterAuth } from "better-auth";
import { getMigrations } from "better-auth/db/migration";
import { toNodeHandler } from "better-auth/node";
import { magicLink } from "better-auth/plugins";
import pg from "pg";

const actions = [];
let mailedLink;
const mail = async ({ url }) => void (mailedLink = url);
const options = {
  secret: "predictable-secret-of-thirty-two-characters",
  baseURL: process.env.ORIGIN,
  trustedOrigins: [`http://127.0.0.1:${process.env.PORT}`],
  database: new pg.Pool({ connectionString: process.env.DATABASE_URL }),
  logger: { disabled: true },
  telemetry: { enabled: false },
  emailAndPassword: {
    enabled: true,
    autoSignIn: false,
    sendResetPassword: mail,
    onPasswordReset: async ({ user }) => void actions.push(user.email),
  },
  emailVerification: {
    sendVerificationEmail: mail,
    afterEmailVerification: async (user) => void actions.push(user.email),
  },
  plugins: [magicLink({ sendMagicLink: mail })],
  databaseHooks: {
    session: {
      create: {
        after: async ({ userId }, { context }) => void actions.push((await context.internalAdapter.findUserById(userId)).email),
      },
    },
  },
};
await (await getMigrations(options)).runMigrations();
const auth = betterAuth(options);

async function newLink(query) {
  const email = `${randomUUID()}@example.com`;
  await auth.api.signUpEmail({ body: { email, name: "A person", password: "a first password" } });
  const now = Date.now;
  if (query.has("expired")) Date.now = () => now() - 8 * 86400e3;
  const ask = { "sign-in": "signInMagicLink", verify: "sendVerificationEmail", reset: "requestPasswordReset" }[query.get("kind")];
  await auth.api[ask]({ body: { email, callbackURL: "/", redirectTo: "/" }, headers: new Headers() });
  Date.now = now;
  return JSON.stringify({ link: mailedLink.slice(process.env.ORIGIN.length), user: email });
}

const handler = toNodeHandler(auth);
createServer(async (request, response) => {
  const url = new URL(process.env.ORIGIN + request.url);
  if (url.pathname === "/") return response.end(`better-auth ${(await auth.$context).version} ${url.searchParams.get("error") ?? ""}`);
  if (url.pathname === "/test/link") return response.end(await newLink(url.searchParams));
  if (url.pathname === "/test/actions") return response.end(String(actions.filter((email) => email === url.searchParams.get("user")).length));
  return handler(request, response);
}).listen(process.env.PORT, "127.0.0.1");
