// The URL's fragment holds the current page and all its parameters. Every view can therefore be shared as a
// link. Browsers do not send the fragment, so proxies do not log it.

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

/** Navigates to a page. Navigating to the current location reloads its content. */
export function navigate(page: string, params: Params): void {
  const link = linkTo(page, params);
  if (link === location.hash) dispatchEvent(new HashChangeEvent("hashchange"));
  else location.hash = link;
}

/** Builds a query string from the parameters that are not empty. */
export function queryOf(params: Params): string {
  const set = Object.entries(params).flatMap(([name, value]) => (value ? [[name, value]] : []));
  return set.length === 0 ? "" : `?${new URLSearchParams(set)}`;
}
