import type { FollowerView, HostView, OverviewView, PartitionView } from "../../views.js";
import { errorViewOf, get } from "../api.js";
import { type Child, html, redraw, show } from "../dom.js";
import { counted, formatDuration, formatNumber, formatTime } from "../format.js";
import { type PageContext, poll } from "../page.js";
import {
  badge,
  card,
  code,
  empty,
  errorNotice,
  heading,
  loading,
  type Tone,
  table,
} from "../widgets/components.js";
import { heatMap } from "../widgets/heat-map.js";
import { plot } from "../widgets/plot.js";

type Panel = readonly [title: string, aside: string, render: (view: OverviewView) => Child];

const panels: readonly Panel[] = [
  ["Throughput", "commands a second", throughput],
  ["Latency", "milliseconds within the host", latency],
  ["Shards", "commands in the last minute", ({ traffic }) => heatMap(traffic)],
  ["Hosts", "", hosts],
  ["Partitions", "each has one writer", partitions],
  ["Followers", "lag is commits since its last report", followers],
];

export function overviewPage({ deployment, signal }: PageContext): Child {
  const [errorArea, summary] = [html("div"), html("dl", { class: "tiles" })];
  const sections = panels.map(([title, aside, render]) => {
    const body = html("div", { class: "panel" }, loading("Asking the hosts…"));
    return { body, render, element: card(title, aside, body) };
  });
  const cards = sections.map(({ element }) => element);
  const figures = html("div", {}, summary, html("div", { class: "grid" }, cards));
  let answeredAt: number | undefined;

  void poll(1000, signal, async () => {
    try {
      const view = await get<OverviewView>("/console/api/overview", {}, signal);
      answeredAt = Date.now();
      show(errorArea);
      redraw(summary, tiles(view));
      for (const { body, render } of sections) redraw(body, render(view));
      figures.classList.remove("stale");
    } catch (error) {
      const age = answeredAt === undefined ? "" : `What is below is from ${formatTime(answeredAt)} UTC. `;
      show(errorArea, errorNotice(errorViewOf(error), age, "This page keeps trying."));
      figures.classList.add("stale");
    }
  });
  return [
    heading("Overview", ["The whole deployment, live, as seen from ", code(deployment.host), "."]),
    errorArea,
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
    followers.length === 0 ? undefined : followers.reduce((max, each) => Math.max(max, each.lag), 0);
  const hostsAndReplicas = `${counted(hosts.length, "host")}, ${counted(replicas, "replica")}`;
  return [
    tile(
      "Partitions served",
      `${served} of ${partitions.length}`,
      hostsAndReplicas,
      served < partitions.length ? "bad" : "good",
    ),
    tile("Commands a second", formatNumber(recent.commands), `${formatNumber(recent.refused)} refused`),
    tile("Latency, p99", formatDuration(recent.p99Ms), `p50 ${formatDuration(recent.p50Ms)}`),
    tile("Queued", formatNumber(queued), "messages in the queues"),
    tile(
      "Greatest follower lag",
      formatNumber(lag),
      `${counted(followers.length, "follower")}, hosts included`,
    ),
  ];
}

function throughput({ traffic: { seconds } }: OverviewView): Child {
  return plot("Commands a second", seconds, [
    { name: "all", valueAt: (second) => second.commands, className: "main area" },
    { name: "refused", valueAt: (second) => second.refused, className: "warn" },
  ]);
}

function latency({ traffic: { seconds } }: OverviewView): Child {
  return plot("Milliseconds", seconds, [
    { name: "p50", valueAt: (second) => second.p50Ms, className: "main" },
    { name: "p99", valueAt: (second) => second.p99Ms, className: "other" },
  ]);
}

function hosts({ hosts: all, traffic }: OverviewView): Child {
  if (all.length === 0) return empty("No host answers", "Check their logs, and that they can reach NATS.");
  const state = ({ problem, leaving }: HostView): Child =>
    problem === undefined
      ? badge(leaving ? "warn" : "good", leaving ? "leaving" : "serving")
      : problemText(problem);
  return table<HostView>(
    [
      {
        title: "Host",
        cell: ({ id, region }) => [code(id), region && html("span", { class: "muted" }, ` ${region}`)],
      },
      { title: "State", cell: state },
      { title: "Up", class: "number", cell: ({ startedAt }) => formatDuration(Date.now() - startedAt) },
      { title: "Partitions", class: "number", cell: (host) => formatNumber(host.partitions) },
      { title: "Commands/s", class: "number", cell: ({ id }) => formatNumber(traffic.hosts[id]) },
    ],
    all,
  );
}

/** Lists the partitions. Those that are not being served come first, so that they are visible without scrolling. */
function partitions({ partitions: all }: OverviewView): Child {
  const ownerOf = ({ owner, problem }: PartitionView): Child => [
    owner === undefined ? badge("bad", "no owner") : code(owner),
    problem !== undefined && problemText(problem),
  ];
  return table<PartitionView>(
    [
      { title: "Partition", cell: ({ name }) => code(name) },
      { title: "Owner", cell: ownerOf },
      {
        title: "Standby",
        cell: ({ standby }) => standby && [code(standby.host), ` ${formatNumber(standby.lag)} behind`],
      },
      { title: "Epoch", class: "number", cell: ({ epoch }) => formatNumber(epoch) },
      { title: "Commits", class: "number", cell: ({ commits }) => formatNumber(commits) },
      { title: "Rows", class: "number", cell: ({ rows }) => formatNumber(rows) },
      { title: "Queued", class: "number", cell: ({ queued }) => formatNumber(queued) },
    ],
    all.toSorted((a, b) => Number(isServed(a)) - Number(isServed(b))),
  );
}

function followers({ followers: all }: OverviewView): Child {
  // Every host follows the grants, so the hosts' own followers do not count as services.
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
      { title: "Lag", class: "number", cell: ({ lag }) => formatNumber(lag) },
      { title: "Lease ends in", class: "number", cell: ({ expiresInMs }) => formatDuration(expiresInMs) },
    ],
    all.toSorted((a, b) => b.lag - a.lag),
  );
}

function isServed({ owner, problem }: PartitionView): boolean {
  return owner !== undefined && problem === undefined;
}

function problemText(problem: string): Child {
  return html("div", { class: "problem" }, problem);
}
