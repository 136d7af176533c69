import type { ErrorView } from "../views.js";
import { type Params, queryOf } from "./navigation.js";

const tokenStorageKey = "latchlog-admin-token";
/** Longer than the 20 s that a host waits for a command, so that the host's own error arrives first. */
const timeoutMs = 30_000;

/** An error response from the host, or a failure to reach it. */
export class ApiError extends Error implements ErrorView {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

/**
 * The admin token, which is kept for this tab only. It is sent as a header and not as a cookie, so the browser
 * never adds it to a request from another site.
 */
export const token = {
  get: (): string | null => sessionStorage.getItem(tokenStorageKey),
  set: (value: string): void => sessionStorage.setItem(tokenStorageKey, value),
  forget(reason: "asked" | "refused"): void {
    sessionStorage.removeItem(tokenStorageKey);
    dispatchEvent(new CustomEvent("signedout", { detail: reason }));
  },
};

export function get<View>(path: string, params: Params, signal: AbortSignal): Promise<View> {
  return asAdmin(path + queryOf(params), { signal });
}

/** Sends a change. It takes no abort signal, so that the change completes even if the user leaves the page. */
export function post<View>(path: string, params: Params = {}, body?: object): Promise<View> {
  return asAdmin(path + queryOf(params), { method: "POST", body: JSON.stringify(body) ?? null });
}

export async function request<View>(url: string, bearer: string, init: RequestInit = {}): Promise<View> {
  const headers = { Authorization: `Bearer ${bearer}` };
  const signal = AbortSignal.any([AbortSignal.timeout(timeoutMs), ...(init.signal ? [init.signal] : [])]);
  const response = await fetch(url, { ...init, headers, signal }).catch(() => {
    throw new ApiError("unreachable", "the host does not answer");
  });
  const body = await response.json().catch(() => undefined);
  if (response.ok && body !== undefined) return body;
  if (typeof body?.error?.code === "string") throw new ApiError(body.error.code, body.error.message);
  if (response.status === 431) throw new ApiError("invalid_request", "what was entered is too long");
  throw new ApiError("unreachable", `the answer, with status ${response.status}, was not the host's`);
}

export function errorViewOf(error: unknown): ErrorView {
  return error instanceof ApiError ? error : { code: "internal", message: String(error) };
}

async function asAdmin<View>(url: string, init: RequestInit): Promise<View> {
  const sentToken = token.get();
  try {
    return await request(url, sentToken ?? "", init);
  } catch (error) {
    // Sign out only if the refused token is still the current one. The user may have entered another since.
    if (errorViewOf(error).code === "unauthenticated" && token.get() === sentToken) token.forget("refused");
    throw error;
  }
}
