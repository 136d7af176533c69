import type { FollowerView, HostView, OverviewView, PartitionView } from "../views.js";
import { get, problemOf } from "./api.js";
import { type Child, html, redraw, show } from "./dom.js";
import { amount, counted, duration, moment } from "./format.js";
import { heatMap } from "./heat-map.js";
import { repeat, type Visit } from "./page.js";
import { badge, card, code, empty, failure, heading, loading, type Tone, table } from "./parts.js";
import { plot } from "./plot.js";

type Panel = readonly [title: string, aside: string, render: (view: OverviewView) => Child];

const panels: readonly Panel[] = [
  ["Throughput", "commands a second", throughput],
  ["Latency", "milliseconds within the host", latency],
  ["Shards", "commands in the last minute", ({ traffic }) => heatMap(traffic)],
  ["Hosts", "", hosts],
  ["Partitions", "each has one writer", partitions],
  ["Followers", "lag is commits since its last report", followers],
];

export function overviewPage({ site, signal }: Visit): Child {
  const [trouble, summary] = [html("div"), html("dl", { class: "tiles" })];
  const places = panels.map(() => html("div", { class: "panel" }, loading("Asking the hosts…")));
  const cards = panels.map(([title, aside], at) => card(title, aside, places[at]));
  const figures = html("div", {}, summary, html("div", { class: "grid" }, cards));
  let answeredAt: number | undefined;

  void repeat(1000, signal, async () => {
    try {
      const view = await get<OverviewView>("/console/api/overview", {}, signal);
      answeredAt = Date.now();
      show(trouble);
      redraw(summary, tiles(view));
      for (const [at, place] of places.entries()) redraw(place, panels[at]?.[2](view));
      figures.classList.remove("stale");
    } catch (error) {
      const age = answeredAt === undefined ? "" : `What is below is from ${moment(answeredAt)} UTC. `;
      show(trouble, failure(problemOf(error), age, "This page keeps trying."));
      figures.classList.add("stale");
    }
  });
  return [
    heading("Overview", ["The whole deployment, live, as seen from ", code(site.host), "."]),
    trouble,
    figures,
  ];
}

function tiles({ hosts, partitions, followers, intake, replicas, traffic: { recent } }: OverviewView): Child {
  const tile = (title: string, value: string, note: string, tone: Tone = "plain"): HTMLElement =>
    html(
      "div",
      { class: `card ${tone}` },
      html("dt", {}, title),
      html("dd", {}, value),
      html("dd", {}, note),
    );
  const served = partitions.filter(isServed).length;
  const queued = partitions.reduce((sum, each) => sum + (each.queued ?? 0), intake);
  const lag =
    followers.length === 0 ? undefined : followers.reduce((most, each) => Math.max(most, each.lag), 0);
  const spread = `${counted(hosts.length, "host")}, ${counted(replicas, "replica")}`;
  return [
    tile(
      "Partitions served",
      `${served} of ${partitions.length}`,
      spread,
      served < partitions.length ? "bad" : "good",
    ),
    tile("Commands a second", amount(recent.commands), `${amount(recent.refused)} refused`),
    tile("Latency, p99", duration(recent.p99Ms), `p50 ${duration(recent.p50Ms)}`),
    tile("Queued", amount(queued), "messages in the queues"),
    tile("Greatest follower lag", amount(lag), `${counted(followers.length, "follower")}, hosts included`),
  ];
}

function throughput({ traffic: { seconds } }: OverviewView): Child {
  return plot("Commands a second", seconds, [
    { name: "all", valueAt: (second) => second.commands, look: "main area" },
    { name: "refused", valueAt: (second) => second.refused, look: "warn" },
  ]);
}

function latency({ traffic: { seconds } }: OverviewView): Child {
  return plot("Milliseconds", seconds, [
    { name: "p50", valueAt: (second) => second.p50Ms, look: "main" },
    { name: "p99", valueAt: (second) => second.p99Ms, look: "other" },
  ]);
}

function hosts({ hosts: all, traffic }: OverviewView): Child {
  if (all.length === 0) return empty("No host answers", "Check their logs, and that they can reach NATS.");
  const state = ({ problem, leaving }: HostView): Child =>
    problem === undefined
      ? badge(leaving ? "warn" : "good", leaving ? "leaving" : "serving")
      : troubled(problem);
  return table<HostView>(
    [
      {
        title: "Host",
        cell: ({ id, region }) => [code(id), region && html("span", { class: "muted" }, ` ${region}`)],
      },
      { title: "State", cell: state },
      { title: "Up", class: "number", cell: ({ startedAt }) => duration(Date.now() - startedAt) },
      { title: "Partitions", class: "number", cell: (host) => amount(host.partitions) },
      { title: "Commands/s", class: "number", cell: ({ id }) => amount(traffic.hosts[id]) },
    ],
    all,
  );
}

/** Those in trouble first, so that nobody has to scroll for them. */
function partitions({ partitions: all }: OverviewView): Child {
  const ownerOf = ({ owner, problem }: PartitionView): Child => [
    owner === undefined ? badge("bad", "no owner") : code(owner),
    problem !== undefined && troubled(problem),
  ];
  return table<PartitionView>(
    [
      { title: "Partition", cell: ({ name }) => code(name) },
      { title: "Owner", cell: ownerOf },
      { title: "Epoch", class: "number", cell: ({ epoch }) => amount(epoch) },
      { title: "Commits", class: "number", cell: ({ commits }) => amount(commits) },
      { title: "Rows", class: "number", cell: ({ rows }) => amount(rows) },
      { title: "Queued", class: "number", cell: ({ queued }) => amount(queued) },
    ],
    all.toSorted((a, b) => Number(isServed(a)) - Number(isServed(b))),
  );
}

function followers({ followers: all }: OverviewView): Child {
  // Each host follows the grants.
  if (all.every(({ caller }) => caller === "_host")) {
    return empty(
      "No service follows the log",
      "One is listed once it calls ",
      code("latch.follow(apiKeyIndex)"),
      ".",
    );
  }
  return table<FollowerView>(
    [
      { title: "Caller", cell: ({ caller }) => caller },
      { title: "Projection", cell: ({ projection }) => code(projection) },
      { title: "Lag", class: "number", cell: ({ lag }) => amount(lag) },
      { title: "Lease ends in", class: "number", cell: ({ expiresInMs }) => duration(expiresInMs) },
    ],
    all.toSorted((a, b) => b.lag - a.lag),
  );
}

function isServed({ owner, problem }: PartitionView): boolean {
  return owner !== undefined && problem === undefined;
}

function troubled(problem: string): Child {
  return html("div", { class: "problem" }, problem);
}
