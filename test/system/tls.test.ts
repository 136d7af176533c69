import { execFileSync } from "node:child_process";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { connectNats } from "../../src/engine/nats/connection/connect.js";
import { connect } from "../../src/index.js";
import { expectServed, natsFolder, passwordOf, startSecured } from "../infra/secured.js";
import { callCli } from "../support/cli.js";
import { startConfigured } from "../support/nats/configured.js";
import { tempFolder } from "../support/nats/servers.js";

/** An authority, and a certificate from it that serves both ends of a loopback connection. */
function certificates(names = "IP:127.0.0.1,DNS:localhost") {
  const cwd = tempFolder();
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";
  const openssl = (line: string) => execFileSync("openssl", line.split(" "), { cwd, stdio: "pipe" });
  openssl(`${request} -subj /CN=authority -keyout ca.key -out ca.pem`);
  openssl(
    `${request} -subj /CN=node -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key ` +
      `-addext basicConstraints=CA:FALSE -addext subjectAltName=${names}`,
  );
  return {
    tlsCaFile: join(cwd, "ca.pem"),
    tlsCertFile: join(cwd, "cert.pem"),
    tlsKeyFile: join(cwd, "key.pem"),
  };
}

async function startTls(folder: string) {
  const files = certificates();
  const nodes = await startSecured(join(folder, "cluster-tls.conf"), {
    NATS_TLS_CA_FILE: files.tlsCaFile,
    NATS_TLS_CERT_FILE: files.tlsCertFile,
    NATS_TLS_KEY_FILE: files.tlsKeyFile,
  });
  const login = (user: string, node: number) => ({
    servers: `tls://127.0.0.1:${nodes[node].port}`,
    user,
    password: passwordOf(user),
  });
  return { files, login };
}

test("hosts, callers and routes use TLS, and an unknown authority is refused", async () => {
  const { files, login } = await startTls(natsFolder);
  const { tlsCaFile } = files;
  await expectServed({ ...login("host", 0), tlsCaFile }, { ...login("admin", 1), tlsCaFile });
  await expect(connect(login("admin", 1))).rejects.toThrow(/certificate/);
  await expect(connect({ ...login("admin", 1), tlsCaFile: certificates().tlsCaFile })).rejects.toThrow(
    /certificate/,
  );
});

test("with `verify: true`, a client needs a certificate too", async () => {
  const folder = tempFolder();
  cpSync(natsFolder, folder, { recursive: true });
  const config = join(folder, "cluster-tls.conf");
  writeFileSync(config, readFileSync(config, "utf8").replace(/# Add `(verify: true)`.*/, "$1"));
  const { files, login } = await startTls(folder);
  await expectServed({ ...login("host", 0), ...files }, { ...login("admin", 1), ...files });
  // The refusal shows only as a time-out, so one server is asked and not all three.
  const bare = { ...login("admin", 1), tlsCaFile: files.tlsCaFile, ignoreClusterUpdates: true };
  await expect(connect(bare)).rejects.toThrow(/cannot connect/);
});

const tlsBlock = ({ tlsCertFile, tlsKeyFile }, more = "") =>
  `tls { cert_file: "${tlsCertFile}", key_file: "${tlsKeyFile}", ${more} }`;

const login = async (options) => (await connectNats(options, { name: "test" })).close();

test("a certificate for an IP address alone is accepted at that address, and one for another address is not", async () => {
  const [right, wrong] = [certificates("IP:127.0.0.1"), certificates("IP:127.0.0.9")];
  const options = { servers: (await startConfigured(tlsBlock(right))).url, tlsCaFile: right.tlsCaFile };
  await expectServed(options, options);
  const { url } = await startConfigured(tlsBlock(wrong));
  await expect(login({ servers: url, tlsCaFile: wrong.tlsCaFile })).rejects.toThrow(
    /127.0.0.1 is not in the cert's list/,
  );
});

test("a certificate for localhost is accepted at 127.0.0.1, and at no other address", async () => {
  const files = certificates("DNS:localhost");
  const loginAt = async (host: string) => {
    const { port } = await startConfigured(`listen: "${host}:-1"\n${tlsBlock(files)}`);
    return login({ servers: `tls://${host}:${port}`, tlsCaFile: files.tlsCaFile });
  };
  await loginAt("127.0.0.1");
  await expect(loginAt("127.0.0.2")).rejects.toThrow(/certificate/);
});

test("TLS-first works from the library, the environment and a flag, and its absence is explained", async () => {
  const files = certificates("IP:127.0.0.1");
  const { url } = await startConfigured(tlsBlock(files, "handshake_first: true, timeout: 0.5"));
  const options = { servers: url, tlsCaFile: files.tlsCaFile };
  await expectServed({ ...options, tlsFirst: true }, { ...options, tlsFirst: true });
  const status = ["status", "--check", "--servers", url, "--tls-ca-file", files.tlsCaFile];
  expect(await callCli([...status, "--tls-first"])).toMatchObject({ code: 0 });
  expect(await callCli(status, { env: { LATCHLOG_TLS_FIRST: "true" } })).toMatchObject({ code: 0 });
  expect((await callCli(status)).stderr).toContain("needs --tls-first");
  await expect(login({ servers: url, tlsFirst: true })).rejects.toThrow(/certificate/);
});

test("wss:// checks the server's certificate, and presents the client's", async () => {
  const files = certificates();
  const verify = `ca_file: "${files.tlsCaFile}", verify: true`;
  const { ports } = await startConfigured(`websocket { listen: "127.0.0.1:-1", ${tlsBlock(files, verify)} }`);
  const at = (host: string) => ({ ...files, servers: `wss://${host}:${ports.websocket}` });
  await expectServed(at("127.0.0.1"), at("localhost"));
  await expect(login({ ...at("127.0.0.1"), tlsCaFile: certificates().tlsCaFile })).rejects.toThrow(
    /certificate/,
  );
  await expect(login({ servers: at("127.0.0.1").servers, tlsCaFile: files.tlsCaFile })).rejects.toThrow(
    /cannot connect/,
  );
});
