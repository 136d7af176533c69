// The pages create all their elements with these functions. Strings always become text nodes, never markup.

export type Child = Node | string | number | undefined | false | readonly Child[];
export type Attributes = Readonly<Record<string, string | number | boolean | undefined>>;

export function html<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  return populate(document.createElement(tag), attributes, children);
}

export function svg(
  tag: keyof SVGElementTagNameMap,
  attributes: Attributes,
  ...children: Child[]
): SVGElement {
  return populate(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Replaces the children of `parent`. If they are unchanged it does nothing, which keeps the selection and focus. */
export function show(parent: Element, ...children: Child[]): void {
  const nodes = nodesOf(children);
  const old = parent.childNodes;
  if (old.length === nodes.length && nodes.every((node, at) => node.isEqualNode(old[at] ?? null))) return;
  parent.replaceChildren(...nodes);
}

/**
 * Like `show`, but replaces only the nodes that differ, so that a refreshed table keeps its scroll position and
 * focus. Do not use it for controls: a node that is kept also keeps its old listener.
 */
export function redraw(parent: Element, ...children: Child[]): void {
  const [nodes, old] = [nodesOf(children), [...parent.childNodes]];
  for (const [at, node] of nodes.entries()) {
    const existing = old[at];
    if (existing === undefined) parent.append(node);
    else if (!existing.cloneNode().isEqualNode(node.cloneNode())) existing.replaceWith(node);
    else if (existing instanceof Element && !existing.isEqualNode(node))
      redraw(existing, [...node.childNodes]);
  }
  for (const surplus of old.slice(nodes.length)) surplus.remove();
}

/** Escapes invisible and bidirectional control characters, so that one name cannot be made to look like another. */
export function visible(text: string): string {
  return text.replace(/[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}\u200b\u2060\ufeff]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

function populate<E extends Element>(element: E, attributes: Attributes, children: Child[]): E {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false)
      element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...nodesOf(children));
  return element;
}

function nodesOf(child: Child): Node[] {
  if (child === undefined || child === false) return [];
  if (child instanceof Node) return [child];
  return typeof child === "object"
    ? child.flatMap(nodesOf)
    : [document.createTextNode(visible(String(child)))];
}
