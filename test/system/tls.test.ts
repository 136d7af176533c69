import { execFileSync } from "node:child_process";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { connect } from "../../src/index.js";
import { expectServed, natsFolder, passwordOf, startSecured } from "../infra/secured.js";
import { tempFolder } from "../support/nats/servers.js";

/** An authority, and a certificate from it that serves both ends of a loopback connection. */
function certificates() {
  const cwd = tempFolder();
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";
  const openssl = (line: string) => execFileSync("openssl", line.split(" "), { cwd, stdio: "pipe" });
  openssl(`${request} -subj /CN=authority -keyout ca.key -out ca.pem`);
  openssl(
    `${request} -subj /CN=node -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key ` +
      "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1,DNS:localhost",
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
