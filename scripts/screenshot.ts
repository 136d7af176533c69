// Retakes docs/guides/operate/console.png, with two hosts and a minute of simulated sign-ins.
// Run it with `npm run screenshot`.
// Given a folder, it writes every page there instead, to look over after a change.
import { randomBytes } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { apiKeyIndex, connect, type Latch, revokedTokens, sessionIndex } from "../src/index.js";
import { serve } from "../src/server/index.js";
import { startNats } from "../src/tools/embedded/index.js";
import { startBrowser } from "../test/support/browser.js";

const [folder] = process.argv.slice(2);
const adminToken = randomBytes(24).toString("hex");
const scratch = mkdtempSync(join(tmpdir(), "latchlog-screenshot-"));
const undo: (() => unknown)[] = [() => rmSync(scratch, { recursive: true })];

try {
  const nats = await startNats({ folder: join(scratch, "nats") });
  undo.push(() => nats.stop());
  const shared = { nats: { servers: nats.url }, masterKey: randomBytes(32), adminToken };
  const first = await serve({ ...shared, auditIndex: join(scratch, "audit") });
  undo.push(first.stop, (await serve(shared)).stop);
  const latch = await connect({ servers: nats.url });
  const api = await connect({ servers: nats.url, caller: "api" });
  undo.push(() => Promise.all([latch.close(), api.close()]));
  await Promise.all([api.follow(apiKeyIndex), api.follow(sessionIndex), api.follow(revokedTokens)]);
  const keyId = await makeKeys(latch);

  const browser = await startBrowser();
  undo.push(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, deviceScaleFactor: 1.5 });
  await page.goto(`${first.httpUrl}/console#/keys`);
  await page.getByLabel("Admin token").fill(adminToken);
  await page.keyboard.press("Enter");
  await page.getByRole("table").waitFor();

  const load = signIns(latch, 66_000);
  undo.push(() => load);
  await pause(62_000);
  const pages = folder ? ["overview", "audit", `history?actor=apiKey&key=${keyId}`, "keys"] : ["overview"];
  for (const pagePath of pages) {
    await page.goto(`${first.httpUrl}/console#/${pagePath}`);
    await page.locator("table:visible, .timeline").first().waitFor();
    const name = `${pagePath.split("?")[0]}.png`;
    await page.screenshot({
      path: folder ? join(folder, name) : "docs/guides/operate/console.png",
      fullPage: true,
    });
  }
} finally {
  for (const step of undo.reverse()) await step();
}

async function makeKeys({ apiKeys }: Latch): Promise<string> {
  await apiKeys.create({ name: "deploys", scopes: ["jobs:read", "jobs:write"], owner: "platform" });
  const { id } = await apiKeys.create({ name: "billing", scopes: ["invoices:read"], owner: "finance" });
  await apiKeys.update(id, { rateLimitPerMinute: 600 });
  await apiKeys.disable(id);
  await apiKeys.enable(id);
  return id;
}

/** Simulates sign-ins at a varying rate, and occasionally redeems a code twice. */
async function signIns({ oauth, sessions }: Latch, ms: number): Promise<void> {
  const client = { clientId: "app", redirectUri: "https://app.example/callback" };
  async function signIn(userId: string): Promise<void> {
    await sessions.create({ userId }, { tenant: Math.random() < 0.7 ? "default" : "acme" });
    const { code } = await oauth.codes.issue({ ...client, userId, scopes: ["read"], codeChallenge: null });
    const { refreshToken } = await oauth.codes.redeem(code, client);
    if (refreshToken && Math.random() < 0.4)
      await oauth.refreshTokens.rotate(refreshToken, { clientId: "app" });
    if (Math.random() < 0.15) await oauth.codes.redeem(code, client).catch(() => {});
  }
  const inFlight: Promise<void>[] = [];
  for (const end = Date.now() + ms; Date.now() < end; ) {
    inFlight.push(signIn(`user-${Math.floor(Math.random() * 400)}`));
    await pause(22 + 10 * Math.sin(Date.now() / 5000) * Math.random());
  }
  await Promise.all(inFlight);
}
