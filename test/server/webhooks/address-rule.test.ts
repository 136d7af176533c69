import { describe, expect, test, vi } from "vitest";
import { AddressRule } from "../../../src/server/webhooks/address-rule.js";
import { retryAfterMs } from "../../../src/server/webhooks/endpoint-connection.js";

// Unit tests of the address rule, with a fake resolver. Nothing here opens a socket or queries a name server.
const names = {
  "public.test": ["93.184.216.34", "2606:2800:220:1::1"],
  "inside.test": ["10.0.0.5"],
  "mixed.test": ["127.0.0.1", "93.184.216.34", "fe80::1"],
  "mapped.test": ["::ffff:169.254.0.9"],
  "nothing.test": [],
};
const ruleAllowing = (...allow: string[]) => new AddressRule(allow, async (name) => names[name]);
const dialled = (rule: AddressRule, host: string) =>
  rule.addressesOf(new URL(`https://${host}/`)).catch(({ code }) => code);

describe("by default", () => {
  const rule = ruleAllowing();

  test.each(
    `0.0.0.0 0.255.255.255 10.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255 127.0.0.1 127.255.255.255
    169.254.0.0 169.254.255.255 172.16.0.0 172.31.255.255 192.0.0.8 192.168.0.0 192.168.255.255 198.19.0.1
    224.0.0.1 255.255.255.255 :: ::1 0:0:0:0:0:0:0:1 fe80::1 fe80::1%eth0 FEBF::1 fc00::1 fd12::1 fec0::1 ff02::1
    ::ffff:127.0.0.1 ::FFFF:7f00:1 0:0:0:0:0:ffff:a00:1 ::127.0.0.1 64:ff9b::10.0.0.1 64:ff9b::1 64:ff9b:1::808:808
    2002:7f00:1:: 2001::1 2001:db8::1 2606:2800::1%1 not-an-address 127.1`.split(/\s+/),
  )("%s is refused", (address) => expect(rule.permits(address)).toBe(false));

  test.each(
    `1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 126.255.255.255 128.0.0.0 169.253.255.255
    169.255.0.0 172.15.255.255 172.32.0.0 192.167.255.255 192.169.0.0 223.255.255.255 2606:2800:220:1::1
    2001:200::1 ::ffff:93.184.216.34 64:ff9b::5db8:d822`.split(/\s+/),
  )("%s is permitted", (address) => expect(rule.permits(address)).toBe(true));

  test.each([
    "127.0.0.1",
    "2130706433",
    "0x7f.1",
    "0177.0.0.1",
    "127.0.0.1.",
    "①②⑦.0.0.1",
    "[::ffff:10.0.0.1]",
  ])("the spelling %s is refused, also at registration", async (host) => {
    expect(await dialled(rule, host)).toBe("address_refused");
    expect(() => rule.assertPermitted(new URL(`http://${host}/`))).toThrow("--webhook-allow");
  });

  test("a name is checked by its addresses, and only the permitted ones are used", async () => {
    expect(await Promise.all(Object.keys(names).map((name) => dialled(rule, name)))).toEqual([
      names["public.test"],
      "address_refused",
      ["93.184.216.34"],
      "address_refused",
      "address_refused",
    ]);
  });

  test("a refusal does not reveal the address that a name resolved to", async () => {
    const { message } = await rule.addressesOf(new URL("https://inside.test/")).catch((error) => error);
    expect(message).toContain("inside.test");
    expect(message).not.toContain("10.0.0.5");
  });
});

test("a name is refused once it resolves to a private address, and registration does no look-up", async () => {
  const resolve = vi.fn().mockResolvedValueOnce(["93.184.216.34"]).mockResolvedValue(["192.168.0.1"]);
  const rule = new AddressRule([], resolve);
  rule.assertPermitted(new URL("https://turning.test/"));
  expect(resolve).not.toHaveBeenCalled();
  expect(await dialled(rule, "turning.test")).toEqual(["93.184.216.34"]);
  expect(await dialled(rule, "turning.test")).toBe("address_refused");
});

test("a name whose look-up hangs has only one look-up in flight", async () => {
  const resolve = vi.fn((name) =>
    name === "hanging.test" ? new Promise(() => {}) : Promise.resolve(names[name]),
  );
  const rule = new AddressRule([], resolve);
  for (let attempt = 0; attempt < 5; attempt++) void dialled(rule, "hanging.test");
  expect(await dialled(rule, "public.test")).toEqual(names["public.test"]);
  expect(resolve).toHaveBeenCalledTimes(2);
});

test("the allow-list permits exactly the ranges and addresses that it lists", async () => {
  const rule = ruleAllowing("10.0.0.0/24", "127.0.0.1", "fd00::/8");
  const asked = [
    "10.0.0.5",
    "::ffff:10.0.0.5",
    "127.0.0.1",
    "fd12::1",
    "10.0.1.5",
    "127.0.0.2",
    "::1",
    "169.254.0.9",
  ];
  expect(asked.filter((address) => rule.permits(address))).toEqual(asked.slice(0, 4));
  expect(await dialled(rule, "inside.test")).toEqual(["10.0.0.5"]);
  expect(["10.0.0.5", "::ffff:10.0.0.5"].some((address) => ruleAllowing("::/0").permits(address))).toBe(
    false,
  );
});

test.each(["", "private", "10.0.0.0/33", "10.0.0.0/", "10.0.0/8", "::/129", "fe80::1%eth0"])(
  "%j is not a valid range",
  (range) => expect(() => ruleAllowing(range)).toThrow("webhookAllow"),
);

test.each([
  ["120", 120_000],
  ["Sun, 06 Nov 1994 08:49:37 GMT", 37_000],
  ["Sunday, 06-Nov-94 08:49:37 GMT", 37_000],
  ["Sun Nov  6 08:49:37 1994", 37_000],
  ["Sun, 06 Nov 1994 08:48:00 GMT", undefined],
  ["-5", undefined],
  ["2030.5", undefined],
  ["soon", undefined],
  [undefined, undefined],
])("Retry-After %j is %s ms", (header, ms) => {
  expect(retryAfterMs(header, Date.UTC(1994, 10, 6, 8, 49))).toBe(ms);
});
