import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { nkeys } from "@nats-io/transport-node";
import { expect, test } from "vitest";
import { access, randomMediumRps } from "../../src/actors/shared/groups.js";
import { connect, sessionIndex } from "../../src/index.js";
import { renderAccounts } from "../../src/tools/embedded/accounts.js";
import { spawnNats } from "../../src/tools/embedded/server-process.js";
import { cleanUp, startTestNats, tempFolder } from "../support/nats/servers.js";
import { expectServed, passwords } from "./secured.js";

const seedOf = (pair) => Buffer.from(pair.getSeed()).toString();

function saved(text: string): string {
  const file = join(tempFolder(), "file");
  writeFileSync(file, text);
  return file;
}

test("a host and a caller log in with nkeys, and the caller follows the groups that it is given", async () => {
  const [host, admin] = [nkeys.createUser(), nkeys.createUser()];
  const callers = { admin: { reads: ["access", "random-medium-rps"], nkey: admin.getPublicKey() } };
  const config = saved(
    renderAccounts({ host: { nkey: host.getPublicKey() }, callers }, [access, randomMediumRps]),
  );
  const args = [
    "--config",
    config,
    "--addr",
    "127.0.0.1",
    "--port",
    "-1",
    "-js",
    "--store_dir",
    tempFolder(),
  ];
  const server = await spawnNats(args, { env: passwords, sharesProcessGroup: true });
  cleanUp(server.stop);
  const login = (pair) => ({ servers: server.url, nkeyFile: saved(seedOf(pair)) });
  await expectServed(login(host), login(admin));
  const latch = await connect(login(admin));
  cleanUp(() => latch.close());
  const sessions = await latch.follow(sessionIndex);
  const { token } = await latch.sessions.create({ userId: "ada" }, { until: "everywhere" });
  expect(sessions.verify(token).valid).toBe(true);
  await expect(connect(login(nkeys.createUser()))).rejects.toMatchObject({ code: "unauthenticated" });
});

function jwtOf(issuer, subject, nats: object): string {
  const encoded = (value: object) => Buffer.from(JSON.stringify(value)).toString("base64url");
  const claims = { iss: issuer.getPublicKey(), sub: subject.getPublicKey(), nats: { ...nats, version: 2 } };
  const signed = `${encoded({ typ: "JWT", alg: "ed25519-nkey" })}.${encoded(claims)}`;
  return `${signed}.${Buffer.from(issuer.sign(Buffer.from(signed))).toString("base64url")}`;
}

test("a host and a caller log in with credentials files", async () => {
  const [operator, system, account] = [nkeys.createOperator(), nkeys.createAccount(), nkeys.createAccount()];
  const unlimited = { subs: -1, data: -1, payload: -1 };
  const accountJwt = (pair, storage = {}) =>
    jwtOf(operator, pair, { type: "account", limits: { ...unlimited, conn: -1, ...storage } });
  const { url } = await startTestNats({
    extraConfig: `
      operator: "${jwtOf(operator, operator, { type: "operator" })}"
      system_account: ${system.getPublicKey()}
      resolver: MEMORY
      resolver_preload {
        ${system.getPublicKey()}: "${accountJwt(system)}"
        ${account.getPublicKey()}: "${accountJwt(account, { disk_storage: -1, mem_storage: -1 })}"
      }`,
  });
  function login(issuer) {
    const user = nkeys.createUser();
    const part = (name: string, text: string) =>
      `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n`;
    const jwt = jwtOf(issuer, user, { type: "user", ...unlimited });
    return {
      servers: url,
      credsFile: saved(part("NATS USER JWT", jwt) + part("USER NKEY SEED", seedOf(user))),
    };
  }
  await expectServed(login(account), login(account));
  await expect(connect(login(nkeys.createAccount()))).rejects.toMatchObject({ code: "unauthenticated" });
});
