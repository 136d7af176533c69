import type { ErrorView } from "../views.js";
import { type Params, queryOf } from "./navigation.js";

const tokenStorageKey = "latchlog-admin-token";
/** Over the 20 s that a host gives a command. */
const timeoutMs = 30_000;

export class ApiError extends Error implements ErrorView {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

/** It is sent as a header and is no cookie, so a browser never adds it to another site's request. */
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

/** It takes no signal: a change is seen through, though its page is left. */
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
    // A late answer says nothing of a token that was entered since.
    if (errorViewOf(error).code === "unauthenticated" && token.get() === sentToken) token.forget("refused");
    throw error;
  }
}
