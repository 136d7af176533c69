import { lookup } from "node:dns/promises";
import { BlockList, isIP } from "node:net";
import { LatchlogError, quote } from "../../engine/base/errors.js";

export type Resolver = (hostname: string) => Promise<readonly string[]>;

/** IANA's special-purpose ranges that are not globally reachable, and IPv4's multicast and reserved ranges. */
const notPublic = matcherFor([
  "0.0.0.0/8",
  "10.0.0.0/8",
  "100.64.0.0/10",
  "127.0.0.0/8",
  "169.254.0.0/16",
  "172.16.0.0/12",
  "192.0.0.0/24",
  "192.0.2.0/24",
  "192.88.99.0/24",
  "192.168.0.0/16",
  "198.18.0.0/15",
  "198.51.100.0/24",
  "203.0.113.0/24",
  "224.0.0.0/3",
  // These lie within IPv6 global unicast: protocol assignments (including Teredo), documentation and 6to4.
  "2001::/23",
  "2001:db8::/32",
  "2002::/16",
  "3fff::/20",
]);

/** All of IPv4, and IPv6 global unicast. IPv6 loopback, link-local, unique-local and multicast are outside it. */
const maybePublic = matcherFor(["0.0.0.0/0", "2000::/3"]);

/**
 * Protects against server-side request forgery. Webhooks may go only to public addresses, and to those that the
 * operator has allowed.
 */
export class AddressRule {
  private readonly allowed: RangeMatcher;
  /**
   * The DNS look-ups in progress, by name. Each occupies one of libuv's few threads, so concurrent look-ups of
   * a name are shared. Otherwise one name that hangs could occupy them all.
   */
  private readonly lookUps = new Map<string, Promise<readonly string[]>>();

  constructor(
    allow: readonly string[] = [],
    private readonly resolve: Resolver = resolveBySystem,
  ) {
    this.allowed = matcherFor(allow);
  }

  permits(given: string): boolean {
    // Refuse an address with a zone ID (`%`), which is always local to one link.
    if (isIP(given) === 0 || given.includes("%")) return false;
    const address = ipv4Within(given) ?? given;
    return this.allowed(address) || (maybePublic(address) && !notPublic(address));
  }

  /**
   * Throws if the URL's host is an IP address that is not permitted. Host names are checked later, by
   * `addressesOf`.
   */
  assertPermitted(url: URL): void {
    const host = hostOf(url);
    if (isIP(host) !== 0 && !this.permits(host)) throw refused(host);
  }

  /**
   * Resolves the URL's host to its permitted addresses. Connect only to these, because a second look-up could
   * return different ones (DNS rebinding).
   */
  async addressesOf(url: URL): Promise<string[]> {
    const host = hostOf(url);
    const addresses = (isIP(host) === 0 ? await this.lookUp(host) : [host]).filter((each) =>
      this.permits(each),
    );
    if (addresses.length === 0) throw refused(host);
    return addresses;
  }

  private lookUp(name: string): Promise<readonly string[]> {
    const found = this.lookUps.get(name) ?? this.resolve(name).finally(() => this.lookUps.delete(name));
    this.lookUps.set(name, found);
    return found;
  }
}

async function resolveBySystem(hostname: string): Promise<string[]> {
  return (await lookup(hostname, { all: true })).map(({ address }) => address);
}

function hostOf({ hostname }: URL): string {
  return hostname.replace(/^\[(.*)\]$/, "$1");
}

/** Returns the IPv4 address inside an IPv4-mapped or NAT64 address. */
function ipv4Within(address: string): string | undefined {
  if (isIP(address) !== 6) return undefined;
  const normal = new URL(`http://[${address}]`).hostname;
  const [, high, low] = /^\[(?:::ffff:|64:ff9b::)(\w{1,4}):(\w{1,4})\]$/.exec(normal) ?? [];
  if (high === undefined || low === undefined) return undefined;
  return Buffer.from(high.padStart(4, "0") + low.padStart(4, "0"), "hex").join(".");
}

type RangeMatcher = (address: string) => boolean;

/**
 * Builds a test for whether an address is in any of the ranges. IPv4 and IPv6 have separate lists, because in a
 * single list Node would match IPv4 addresses against an IPv6 range such as `::/0`.
 */
function matcherFor(ranges: readonly string[]): RangeMatcher {
  const lists = { ipv4: new BlockList(), ipv6: new BlockList() };
  const familyOf = (address: string): keyof typeof lists => (isIP(address) === 4 ? "ipv4" : "ipv6");
  for (const range of ranges) {
    const [, address = "", bits] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(range) ?? [];
    const maxBits = familyOf(address) === "ipv4" ? 32 : 128;
    if (isIP(address) === 0 || Number(bits ?? maxBits) > maxBits) {
      const problem = `${quote(range)} is no address or range; expected one such as 10.0.4.7 or 10.0.0.0/8`;
      throw new LatchlogError("invalid_option", `webhookAllow: ${problem}`);
    }
    lists[familyOf(address)].addSubnet(address, Number(bits ?? maxBits), familyOf(address));
  }
  return (address) => lists[familyOf(address)].check(address, familyOf(address));
}

/**
 * The message omits the resolved addresses, which would reveal the hosts' network to whoever registered the
 * webhook.
 */
function refused(host: string): LatchlogError {
  const remedy = "an operator can allow it with `latchlog serve --webhook-allow`";
  return new LatchlogError("address_refused", `url: ${quote(host)} is not a public address; ${remedy}`);
}
