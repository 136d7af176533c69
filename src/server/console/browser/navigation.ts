// All that a page shows follows from the URL's fragment. So any view is a link, and no proxy logs its filters.

export type Params = Readonly<Record<string, string | undefined>>;

export interface PageLocation {
  readonly page: string;
  readonly params: Params;
}

export function currentLocation(): PageLocation {
  const [, page = "", query = ""] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  return { page: page || "overview", params: Object.fromEntries(new URLSearchParams(query)) };
}

export function linkTo(page: string, params: Params = {}): string {
  return `#/${page}${queryOf(params)}`;
}

/** To go to where one is loads it again. */
export function navigate(page: string, params: Params): void {
  const link = linkTo(page, params);
  if (link === location.hash) dispatchEvent(new HashChangeEvent("hashchange"));
  else location.hash = link;
}

/** Leaves out what is empty. */
export function queryOf(params: Params): string {
  const set = Object.entries(params).flatMap(([name, value]) => (value ? [[name, value]] : []));
  return set.length === 0 ? "" : `?${new URLSearchParams(set)}`;
}
