import { nkeys } from "@nats-io/transport-node";

type KeyPair = ReturnType<typeof nkeys.createAccount>;

function signedJwt(issuer: KeyPair, subject: KeyPair, nats: object): string {
  const encode = (value: object) => Buffer.from(JSON.stringify(value)).toString("base64url");
  const claims = { iss: issuer.getPublicKey(), sub: subject.getPublicKey(), nats: { version: 2, ...nats } };
  const signed = `${encode({ typ: "JWT", alg: "ed25519-nkey" })}.${encode(claims)}`;
  return `${signed}.${Buffer.from(issuer.sign(Buffer.from(signed))).toString("base64url")}`;
}

/**
 * The configuration of a server whose one account has JetStream tiers, such as `R1` and `R3`, and the credentials of
 * a user in it. NATS offers tiers only to accounts that an operator has signed.
 */
export function tieredAccount(tiers: Record<string, object>) {
  const [operator, user] = [nkeys.createOperator(), nkeys.createUser()];
  const [system, account] = [nkeys.createAccount(), nkeys.createAccount()];
  const unlimited = { subs: -1, data: -1, payload: -1 };
  const preload = (key: KeyPair, limits = {}) =>
    `${key.getPublicKey()}: "${signedJwt(operator, key, { type: "account", limits: { ...unlimited, conn: -1, ...limits } })}"`;
  const extraConfig = `
    operator: "${signedJwt(operator, operator, { type: "operator" })}"
    system_account: ${system.getPublicKey()}
    resolver: MEMORY
    resolver_preload { ${preload(system)}, ${preload(account, { tiered_limits: tiers })} }`;
  const block = (name: string, text: string) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n`;
  const creds = [
    block("NATS USER JWT", signedJwt(account, user, { type: "user", ...unlimited })),
    block("USER NKEY SEED", Buffer.from(user.getSeed()).toString()),
  ].join("\n");
  return { extraConfig, creds };
}
