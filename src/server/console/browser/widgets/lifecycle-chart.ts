// Draws an actor's lifecycle, with the states in one column. An arrow to the next state goes straight down.
// Every other arrow gets its own rows and its own lane on the right, so labels never overlap.
import type { ChartView } from "../../views.js";
import { type Child, html, svg } from "../dom.js";

const rowHeight = 16;
const padding = 12;
const laneWidth = 14;
/** The width of one character in the labels' monospace font, rounded up. */
const charWidth = 7;

interface Arrow {
  readonly from: number;
  readonly to: number;
  readonly events: readonly string[];
}

interface Box {
  readonly top: number;
  readonly bottom: number;
  /** The y coordinate at which each side arrow touches the box. */
  readonly ports: ReadonlyMap<Arrow, number>;
}

export function lifecycleChart(
  chart: ChartView,
  current: string | undefined,
  seenEvents: ReadonlySet<string>,
): Child {
  const names = orderOf(chart);
  const arrows = arrowsOf(chart, names);
  const sideArrows = arrows.filter(({ from, to }) => to !== from && to !== from + 1);
  sideArrows.sort((a, b) => Math.abs(a.to - a.from) - Math.abs(b.to - b.from));
  const eventsOf = (from: number, to: number): readonly string[] =>
    arrows.find((arrow) => arrow.from === from && arrow.to === to)?.events ?? [];
  const selfTransitions = (at: number): string[] => eventsOf(at, at).map((event) => `↻ ${event}`);
  const boxWidth = widthOf([...names, ...names.flatMap((_, at) => selfTransitions(at))]) + 4 * padding;
  const firstLane = boxWidth + widthOf(sideArrows.flatMap(({ events }) => events)) + 2 * padding;
  const labels = (events: readonly string[], x: number, y: number): Child =>
    events.map((text, at) =>
      svg(
        "text",
        { x, y: y + at * rowHeight, class: seenEvents.has(text.replace("↻ ", "")) ? "taken" : undefined },
        text,
      ),
    );

  const boxes: Box[] = [];
  for (const at of names.keys()) {
    const gap =
      at === 0 ? 2 : 2 * rowHeight + rowHeight * Math.max(0, eventsOf(at - 1, at).length - 1) + padding;
    boxes.push(boxAt((boxes.at(-1)?.bottom ?? 0) + gap, at, sideArrows, 1 + selfTransitions(at).length));
  }
  const states = boxes.map(({ top, bottom }, at) => {
    const [down, next] = [eventsOf(at, at + 1), boxes[at + 1]?.top ?? 0];
    return [
      svg(
        "g",
        { class: "state", "aria-current": names[at] === current && "true" },
        svg("rect", { x: 2, y: top, width: boxWidth - 2, height: bottom - top, rx: 8 }),
        svg("text", { class: "name", x: padding + 2, y: top + 2 * padding }, names[at]),
        labels(selfTransitions(at), padding + 2, top + 2 * padding + rowHeight + 2),
      ),
      down.length > 0 && [
        svg("path", { d: `M28,${bottom}V${next - 1}m-4,-6l4,6l4,-6` }),
        labels(down, 38, bottom + rowHeight + 9),
      ],
    ];
  });
  const sidePaths = sideArrows.map((arrow, lane) => {
    const [start = 0, end = 0] = [arrow.from, arrow.to].map((at) => boxes[at]?.ports.get(arrow));
    const d = `M${boxWidth},${start}H${firstLane + lane * laneWidth}V${end}H${boxWidth + 1}m6,-4l-6,4l6,4`;
    return [
      svg("path", { d }),
      labels(arrow.events, boxWidth + padding, start - 4 - (arrow.events.length - 1) * rowHeight),
    ];
  });

  const width = Math.max(
    firstLane + sideArrows.length * laneWidth,
    40 + widthOf(arrows.flatMap(({ events }) => events)),
  );
  const height = (boxes.at(-1)?.bottom ?? 0) + 2;
  const descriptions = arrows.map(
    ({ from, to, events }) => `${names[from]} to ${names[to]} on ${events.join(" or ")}`,
  );
  const attributes = {
    width,
    viewBox: `0 0 ${width} ${height}`,
    role: "img",
    "aria-label": descriptions.join("; "),
  };
  return html(
    "figure",
    { class: "chart" },
    svg("svg", attributes, states, sidePaths),
    html("figcaption", { class: "muted" }, "Events on this page are in bold."),
  );
}

/** Orders the states breadth-first from the initial state, and puts final states last. */
function orderOf({ initial, states }: ChartView): string[] {
  const exitsOf = (name: string): string[] =>
    states
      .flatMap((state) => (state.name === name ? state.exits.map(({ to }) => to) : []))
      .filter((to) => to !== name);
  const reached = new Set([initial]);
  for (const name of reached) for (const to of exitsOf(name)) reached.add(to);
  const isFinal = (name: string): number => Number(name !== initial && exitsOf(name).length === 0);
  return [...new Set([...reached, ...states.map(({ name }) => name)])].sort(
    (a, b) => isFinal(a) - isFinal(b),
  );
}

/** Returns one arrow for each pair of states, with all the events that make that transition. */
function arrowsOf({ states }: ChartView, names: readonly string[]): Arrow[] {
  return states.flatMap(({ name, exits }) =>
    [...new Set(exits.map(({ to }) => to))].map((to) => ({
      from: names.indexOf(name),
      to: names.indexOf(to),
      events: exits.filter((exit) => exit.to === to).map(({ event }) => event),
    })),
  );
}

function boxAt(top: number, at: number, sideArrows: readonly Arrow[], lines: number): Box {
  const ports = new Map<Arrow, number>();
  // To reduce crossings, put arrows that connect to higher states first, and the shortest arrows nearest to the
  // box's top and bottom.
  const upward = sideArrows.filter(({ from, to }) => Math.max(from, to) === at);
  const downward = sideArrows.filter(({ from, to }) => Math.min(from, to) === at).reverse();
  let y = top;
  for (const arrow of [...upward, ...downward]) {
    y += arrow.from === at ? arrow.events.length * rowHeight + 4 : rowHeight;
    ports.set(arrow, y);
  }
  return { top, bottom: Math.max(y + padding, top + lines * rowHeight + 2 * padding), ports };
}

function widthOf(texts: readonly string[]): number {
  return Math.max(0, ...texts.map(({ length }) => length)) * charWidth;
}
