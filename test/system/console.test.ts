import { once } from "node:events";
import { createServer } from "node:http";
import type { Browser, Page, Route } from "playwright-core";
import { beforeAll, expect, test } from "vitest";
import { builtInActors } from "../../src/actors/index.js";
import { apiKeyIndex } from "../../src/index.js";
import { startBrowser } from "../support/browser.js";
import { cleanUp, startTestNats, tempFolder } from "../support/nats/servers.js";
import { auditFixtureOn, open } from "../tools/audit/fixtures.js";

const adminToken = "the-admin-token";
let browser: Browser;
let servers: string;
let fixture: ReturnType<typeof auditFixtureOn>;
let [server, latch] = [] as never[];

beforeAll(async () => {
  servers = (await startTestNats()).url;
  browser = await startBrowser();
  cleanUp(() => browser.close());
  fixture = auditFixtureOn(servers, { layout: { regions: ["enam", "weur"] } });
  server = await fixture.start({ auditIndex: tempFolder() });
  latch = await fixture.client();
});

/**
 * Opens a page in a new browser profile. Any script error, CSP violation or cross-origin request fails the
 * test.
 */
async function visit(
  pagePath: string,
  { httpUrl } = server,
  token: string | null = adminToken,
): Promise<Page> {
  const page = await browser.newPage();
  const pageErrors: string[] = [];
  page.on("pageerror", ({ message }) => pageErrors.push(message));
  page.on("console", (line) => /Content Security|Trusted/.test(line.text()) && pageErrors.push(line.text()));
  page.on("request", (request) => request.url().startsWith(httpUrl) || pageErrors.push(request.url()));
  cleanUp(async () => {
    await page.close();
    expect(pageErrors).toEqual([]);
  });
  await page.goto(`${httpUrl}/console#/${pagePath}`);
  if (token !== null) await signIn(page, token);
  return page;
}

async function signIn(page: Page, token: string) {
  await page.getByLabel("Admin token").fill(token);
  await page.keyboard.press("Enter");
}

const region = (page: Page, name: string) => page.getByRole("region", { name, exact: true });
const textOf = (locator) => expect.poll(() => locator.textContent());
const column = (page: Page, at: number) => () => page.locator(`tbody td:nth-child(${at})`).allTextContents();
const focused = (page: Page) => () =>
  page.evaluate(() => document.activeElement.ariaLabel ?? document.activeElement.textContent);

async function tabTo(page: Page, name: string) {
  for (let presses = 0; (await focused(page)()) !== name; presses++) {
    expect(presses, `Tab does not reach ${name}`).toBeLessThan(30);
    await page.keyboard.press("Tab");
  }
}

test("a deep link shows nothing without the token, and opens its page after sign-in", async () => {
  await latch.apiKeys.create({ name: "linked", scopes: [] }, { tenant: "links" });
  const page = await visit("keys?tenant=links", server, "wrong");
  await textOf(page.getByRole("alert")).toContain("not this host's admin token");
  await signIn(page, ` LATCHLOG_ADMIN_TOKEN=${adminToken} `);
  await expect.poll(column(page, 1)).toEqual(["linked"]);
  expect(page.url()).not.toContain(adminToken);
  expect(await page.context().cookies()).toEqual([]);

  await page.getByRole("button", { name: "Sign out" }).click();
  await page.reload();
  await page.getByLabel("Admin token").waitFor();
  expect(await page.content()).not.toContain("linked");
});

test("the overview follows hosts, owners, traffic, shards and followers, and says when it is cut off", async () => {
  const pair = auditFixtureOn(servers);
  const [first, client] = [await pair.start(), await pair.client()];
  const page = await visit("overview", first);
  await textOf(region(page, "Followers")).toContain("latch.follow");

  const scroller = region(page, "Partitions").locator(".scroll");
  await scroller.focus();
  await scroller.evaluate((element) => element.scrollTo(0, 100));

  const second = await pair.start();
  await (await pair.client({ caller: "login" })).follow(apiKeyIndex);
  await Promise.all(Array.from({ length: 40 }, (_, at) => client.sessions.create({ userId: `u${at}` })));
  for (const name of ["Hosts", "Partitions"]) {
    await textOf(region(page, name)).toContain(second.id);
    await textOf(region(page, name)).toContain(first.id);
  }
  expect(await scroller.evaluate((element) => [element.scrollTop > 0, element.matches(":focus")])).toEqual([
    true,
    true,
  ]);
  await textOf(region(page, "Followers")).toContain("loginapiKeyIndex");
  const heat = () => page.locator(".cells [title]").evaluateAll((cells) => cells.map(({ title }) => title));
  const total = async () => (await heat()).reduce((sum, title) => sum + Number(/: (\d+)/.exec(title)[1]), 0);
  await expect.poll(total).toBeGreaterThanOrEqual(40);
  for (const name of ["Throughput", "Latency"])
    await textOf(region(page, name)).toMatch(/at most (0\.|[1-9])/);

  await first.stop();
  await textOf(page.getByRole("alert")).toMatch(/What is below is from .* keeps trying/);
  await pair.start({ httpPort: Number(new URL(first.httpUrl).port) });
  await page.getByRole("alert").waitFor({ state: "detached" });
});

test("audit filters are kept in the URL, the live tail keeps the focus, and a bad filter is explained", async () => {
  const tenant = "audited";
  await open(latch, { subject: "Ann & co" }, { tenant });
  await open(latch, { subject: "ann & CO", refusal: "locked" }, { tenant });
  await open(latch, { subject: "bob", refusal: "locked" }, { tenant });
  const page = await visit(`audit?tenant=${tenant}`);
  await expect.poll(column(page, 4)).toEqual(["bob", "ann & CO", "Ann & co"]);
  await page.getByLabel("Outcome").selectOption("refused");
  await page.getByLabel("Subject contains").fill("n & c");
  await page.getByLabel("Live tail").check();
  await expect.poll(column(page, 4)).toEqual(["ann & CO"]);

  const shared = await visit(page.url().split("#/")[1]);
  await shared.getByRole("button", { name: "Show" }).click();
  await open(latch, { subject: "cat", refusal: "locked" }, { tenant });
  await open(latch, { subject: "dan & co", refusal: "locked" }, { tenant });
  await expect.poll(column(shared, 4)).toEqual(["dan & co", "ann & CO"]);
  await Promise.all(
    Array.from({ length: 50 }, () => open(latch, { subject: "n & c", refusal: "locked" }, { tenant })),
  );
  await expect.poll(column(shared, 4)).toEqual([...Array(50).fill("n & c"), "ann & CO"]);
  expect(await focused(shared)()).toBe("Hide");

  await page.getByLabel("Since").fill("03/04/2026");
  await page.keyboard.press("Enter");
  await textOf(page.getByRole("alert")).toMatch(/since.*Start over/);
  await page.goto(`${server.httpUrl}/console#/audit?caller=nobody`);
  await page.getByRole("link", { name: "clear the filters" }).waitFor();
});

test("an intact chain verifies, one with a missing commit does not, and a host with no index says what to do", async () => {
  const damaged = auditFixtureOn(servers);
  const [host, client] = [await damaged.start(), await damaged.client()];
  for (let count = 0; count < 3; count++) await open(client);
  const page = await visit("audit", host);
  const chain = region(page, "Hash chain");
  await textOf(page.getByRole("alert")).toContain("--audit-index");
  await textOf(chain).toContain("Not verified");
  await chain.getByRole("button").click();
  await textOf(chain).toMatch(/Verified\d+ entries/);

  const [[log], commits, js] = [
    await damaged.logsOf("doors"),
    await damaged.commitsOf("doors"),
    await damaged.js(),
  ];
  await js.manager.streams.deleteMessage(log.location.stream, commits.at(-2).seq);
  await chain.getByRole("button").click();
  await textOf(chain).toContain("Damaged");
});

test("a key's history is shown beside its state chart, which marks the current state", async () => {
  const { id } = await latch.apiKeys.create({ name: "storied", scopes: [] }, { tenant: "story" });
  await latch.apiKeys.disable(id, { tenant: "story" });
  const page = await visit("audit?tenant=story&action=apiKey.disable");
  await page.getByRole("link", { name: id }).click();
  await expect
    .poll(() => page.locator(".timeline strong").allTextContents())
    .toEqual(["Disabled", "Created"]);
  await textOf(page.locator(".state[aria-current] .name")).toBe("disabled");
});

test("no two labels overlap in any built-in actor's chart, and none is cut off", async () => {
  const page = await visit("history");
  await page.getByText("Choose a key").waitFor();
  for (const { name, per, lifecycle } of builtInActors.filter((actor) => actor.per !== "shard")) {
    await page.goto(`${server.httpUrl}/console#/history?actor=${name}${per === "key" ? "&key=none" : ""}`);
    await page.locator(`option[value=${name}][selected]`).waitFor({ state: "attached" });
    await expect.poll(() => page.locator(".state").count(), name).toBe(lifecycle.steps.size);
    const [frame, ...boxes] = await page
      .locator(".chart svg, .chart text")
      .evaluateAll((all) => all.map((each) => each.getBoundingClientRect().toJSON()));
    const overlap = (a, b) =>
      a !== b && a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    const wrong = boxes.filter(
      (box) => box.right > frame.right || boxes.some((other) => overlap(box, other)),
    );
    expect(wrong, name).toEqual([]);
  }
});

test("by keyboard alone, a key is created, found by its secret and revoked; the secret is shown once", async () => {
  const keys = await latch.follow(apiKeyIndex, { tenant: "typed" });
  const page = await visit("keys?tenant=typed");
  const urls: string[] = [];
  page.on("request", (request) => urls.push(request.url()));
  await page.getByText("This tenant has no keys").waitFor();
  await tabTo(page, "Create key");
  await page.keyboard.press("Enter");
  for (const text of ["billing", "read, write", "finance", "soon"]) {
    await page.keyboard.type(text);
    await page.keyboard.press("Tab");
  }
  await page.keyboard.press("Enter");
  await textOf(page.getByRole("alert")).toContain("expires");
  await page.keyboard.press("Shift+Tab");
  await page.keyboard.type("2099-01-31\n");
  const secret = await page.locator(".secret").textContent();
  await expect
    .poll(() => keys.verify(secret))
    .toMatchObject({ valid: true, key: { scopes: ["read", "write"] } });
  await tabTo(page, "Done");
  await page.keyboard.press("Enter");
  await expect.poll(() => page.content()).not.toContain(secret);

  await page.keyboard.press("/");
  await page.keyboard.type(`Bearer ${secret}\n`);
  await expect.poll(() => page.getByRole("searchbox").inputValue()).toBe(secret.slice(0, 10));
  await expect.poll(column(page, 1)).toEqual(["billing"]);
  await tabTo(page, "Revoke billing");
  await page.keyboard.press("Enter");
  await tabTo(page, "Revoke");
  await page.keyboard.press("Enter");
  await page.getByText("is revoked").waitFor();
  expect(keys.verify(secret)).toMatchObject({ valid: false, reason: "revoked" });
  const kept = await page.evaluate(() => JSON.stringify([sessionStorage, localStorage, location.href]));
  expect([...urls, kept].join()).not.toContain(secret);
});

test("keys and audit entries link to an older page, and the link keeps the filters", async () => {
  const tenant = "paged";
  const create = (name: string) => latch.apiKeys.create({ name, scopes: [] }, { tenant });
  await latch.apiKeys.revoke((await create("revoked")).id, { tenant });
  await Promise.all(Array.from({ length: 50 }, (_, at) => create(`k${at}`)));
  for (const [pagePath, lengths] of [
    [`keys?tenant=${tenant}&includeRevoked=true`, [25, 25, 1]],
    [`audit?tenant=${tenant}&action=apiKey`, [50, 2]],
  ]) {
    const page = await visit(pagePath);
    const rows = () => page.locator("tbody tr").count();
    const older = page.getByRole("link", { name: "Older" });
    for (const length of lengths.slice(0, -1)) {
      await expect.poll(rows).toBe(length);
      const link = await older.getAttribute("href");
      expect(link).toContain(`${pagePath}&after=`);
      await older.click();
      await page.locator(`a[href="${link}"]`).waitFor({ state: "detached" });
    }
    await expect.poll(rows).toBe(lengths.at(-1));
    await page.getByRole("link", { name: "Newest" }).click();
    await expect.poll(rows).toBe(lengths[0]);
  }
});

test("a secret that is pasted in any field reaches neither a link nor the log", async () => {
  const { secret } = await latch.apiKeys.create({ name: "leaked", scopes: [], secretPrefix: "acme_live_" });
  const session = await latch.sessions.create({ userId: "leaked" });
  const longName = "production-eu-west-billing-service-reporting-key-2";
  const page = await visit("history");
  for (const [pagePath, name, pasted, sent] of [
    ["history", "key", session.token, session.id],
    ["audit", "subjectContains", `"${secret}",`, secret.slice(0, 17)],
    ["keys", "tenant", adminToken, null],
    ["keys", "search", longName, longName],
  ]) {
    await page.locator(`nav a[href="#/${pagePath}"]`).click();
    await page.locator(`nav a[href="#/${pagePath}"][aria-current]`).waitFor();
    const input = page.locator(`[name=${name}]`);
    await input.fill(pasted);
    await input.press("Enter");
    await expect.poll(() => input.inputValue()).toBe(sent ?? "");
    const link = new URLSearchParams(await page.evaluate(() => location.hash.split("?")[1]));
    expect(link.get(name)).toBe(sent);
  }
  await startToCreate(page, `replaces ${secret}`);
  await textOf(page.getByRole("alert")).toContain("name: this looks like a secret");
});

test("neither Escape, Cancel nor a refused token discards a secret that is being created or shown", async () => {
  const page = await visit("keys?tenant=patient");
  await page.getByText("This tenant has no keys").waitFor();
  const held: Route[] = [];
  await page.route("**/api/keys*", (route) => held.push(route));
  const escapeTwice = async () => {
    for (const key of ["Escape", "Escape"]) await page.keyboard.press(key);
  };
  await startToCreate(page, "slow");
  await expect.poll(() => held.length).toBe(1);
  await page.getByRole("button", { name: "Cancel" }).click();
  await escapeTwice();
  expect(await page.getByRole("dialog").count()).toBe(1);

  await held[0].continue();
  await expect.poll(() => held.length).toBe(2);
  await escapeTwice();
  await held[1].continue({ headers: { authorization: "Bearer an-older-token" } });
  await page.getByText("no longer takes this tab's token").waitFor();
  expect(await page.locator(".secret").isVisible()).toBe(true);
});

async function startToCreate(page: Page, name: string) {
  await page.getByRole("button", { name: "Create key" }).click();
  await page.getByLabel("Name", { exact: true }).fill(name);
  await page.getByLabel("Scopes").fill("read");
  await page.keyboard.press("Enter");
}

test("user-supplied text is escaped on every page", async () => {
  const [name, tenant] = ['<img src=x onerror="alert(1)"></td>&amp;', "markup"];
  const { id } = await latch.apiKeys.create({ name, scopes: [], owner: name }, { tenant });
  await open(latch, { subject: "evil\u202egnp.exe\n" }, { tenant });
  const page = await visit(`keys?${new URLSearchParams({ tenant, search: name })}`);
  await expect.poll(column(page, 1)).toEqual([name]);
  expect(await page.getByRole("searchbox").inputValue()).toBe(name);
  await page.getByRole("link", { name }).click();
  await textOf(region(page, "History")).toContain(JSON.stringify(name));
  expect(page.url()).toContain(new URLSearchParams({ key: id }).toString());
  await page.goto(`${server.httpUrl}/console#/audit?tenant=${tenant}`);
  await expect.poll(column(page, 4)).toEqual(["evil\\u202egnp.exe\\u000a", name]);
  expect(await page.locator("main img").count()).toBe(0);
});

test("the Content Security Policy blocks injected markup, inline code and cross-origin requests", async () => {
  const elsewhere = await otherSite();
  const page = await browser.newPage();
  cleanUp(() => page.close());
  await page.goto(`${server.httpUrl}/console`);
  await expect(page.evaluate("document.body.innerHTML = '<b>'")).rejects.toThrow("TrustedHTML");
  await expect(page.evaluate("document.createElement('script').text = '1'")).rejects.toThrow("TrustedScript");
  await expect(page.evaluate((url) => fetch(url, { mode: "no-cors" }), elsewhere)).rejects.toThrow("fetch");
});

test("another site can neither frame the console nor act through a browser that is signed in", async () => {
  const page = await browser.newPage();
  cleanUp(() => page.close());
  await page.goto(`${server.httpUrl}/console`);
  await signIn(page, adminToken);
  await page.getByRole("heading", { name: "Overview" }).waitFor();
  await page.goto(await otherSite(`<iframe src="${server.httpUrl}/console"></iframe>`));
  expect(await page.frames()[1].title()).not.toContain("Latchlog");

  const outcomes = await page.evaluate(
    async ([url, token]) => {
      const post = { method: "POST", body: JSON.stringify({ name: "forged", scopes: [] }) };
      const tries = [
        fetch(url, { ...post, mode: "no-cors", credentials: "include" }),
        fetch(url, { ...post, headers: { authorization: `Bearer ${token}` } }),
      ];
      return (await Promise.allSettled(tries)).map(({ status }) => status);
    },
    [`${server.httpUrl}/console/api/keys?tenant=forged`, adminToken],
  );
  expect(outcomes).toEqual(["fulfilled", "rejected"]);
  expect(await latch.apiKeys.hasLiveKey({ tenant: "forged" })).toBe(false);
});

async function otherSite(content = ""): Promise<string> {
  const other = createServer((_, response) => response.setHeader("Content-Type", "text/html").end(content));
  await once(other.listen(0, "127.0.0.1"), "listening");
  cleanUp(() => other.close().closeAllConnections());
  return `http://127.0.0.1:${other.address().port}/`;
}
