import type { KeysView, KeyView } from "../../views.js";
import { errorViewOf, get } from "../api.js";
import { type Child, html, show } from "../dom.js";
import { absent, formatTime } from "../format.js";
import { linkTo, type Params } from "../navigation.js";
import type { PageContext } from "../page.js";
import {
  badge,
  card,
  code,
  empty,
  heading,
  loading,
  notice,
  pager,
  queryErrorNotice,
  type Tone,
  table,
} from "../widgets/components.js";
import { button, checkbox, field, filterForm, submit } from "../widgets/forms.js";
import { openCreateDialog, openRevokeDialog } from "../widgets/key-dialogs.js";

const tones: Readonly<Record<KeyView["standing"], Tone>> = {
  active: "good",
  disabled: "warn",
  expired: "plain",
  revoked: "bad",
};

export function keysPage({ params, signal }: PageContext): Child {
  const tenant = params.tenant || "default";
  const [messageArea, result] = [html("div"), html("div", {}, loading("Loading the keys…"))];
  const create = button("Create key", () => openCreateDialog(tenant, load), {
    class: "primary",
    name: "create",
  });

  async function load(): Promise<void> {
    try {
      const { keys, next } = await get<KeysView>("/console/api/keys", params, signal);
      show(
        result,
        keys.length > 0 ? list(keys, tenant, onKeyRevoked) : emptyState(params, next),
        pager("keys", params, next),
      );
    } catch (error) {
      show(result, queryErrorNotice("keys", errorViewOf(error)));
    }
  }
  function onKeyRevoked({ name }: KeyView): void {
    const guarantee = ["No follower accepts it now, unless it is set to ", code("serveStale"), "."];
    const done = notice("good", html("strong", {}, name), " is revoked. ", guarantee);
    show(messageArea, done);
    // Move the focus to the message, because the row that had it is about to be replaced.
    done.tabIndex = -1;
    done.focus();
    void load();
  }
  void load();
  return [
    heading("API keys", "Only a hash of each secret is stored.", create),
    searchForm(params),
    messageArea,
    card("Keys", ["newest first, in tenant ", code(tenant)], result),
  ];
}

function searchForm(params: Params): HTMLElement {
  const fields = [
    field("Name, owner, scope, prefix or ID", "search", { type: "search", value: params.search }),
    field("Tenant", "tenant", { value: params.tenant, placeholder: "default" }),
    submit("Search"),
    checkbox("Include revoked", "includeRevoked", params.includeRevoked === "true"),
  ];
  return filterForm("keys", params, html("div", { class: "fields" }, fields));
}

function list(keys: readonly KeyView[], tenant: string, onRevoked: (key: KeyView) => void): Child {
  const day = (time: number | undefined, otherwise: string): Child =>
    time === undefined
      ? html("span", { class: "muted" }, otherwise)
      : html("span", { title: `${formatTime(time)} UTC` }, formatTime(time, "day"));
  const revoke = (key: KeyView): Child =>
    key.standing !== "revoked" &&
    button("Revoke", () => openRevokeDialog(tenant, key, onRevoked), {
      class: "quiet danger",
      "aria-label": `Revoke ${key.name}`,
    });
  const history = ({ id, name }: KeyView): Child =>
    html("a", { href: linkTo("history", { actor: "apiKey", key: id, tenant }) }, name);
  return table<KeyView>(
    [
      { title: "Name", class: "words", cell: history },
      {
        title: "Prefix",
        class: "tight",
        cell: ({ prefix }) => (prefix === undefined ? absent : code(`${prefix}…`)),
      },
      { title: "Status", cell: ({ standing }) => badge(tones[standing], standing) },
      {
        title: "Scopes",
        class: "words",
        cell: ({ scopes }) => scopes.map((scope) => html("code", { class: "chip" }, scope)),
      },
      { title: "Owner", class: "words", cell: ({ owner }) => owner ?? absent },
      { title: "Created", class: "tight", cell: ({ createdAt }) => day(createdAt, absent) },
      { title: "Last used", class: "tight", cell: ({ lastUsedAt }) => day(lastUsedAt, "no report") },
      { title: "Expires", class: "tight", cell: ({ expiresAt }) => day(expiresAt, "never") },
      { title: "Action", class: "number", cell: revoke },
    ],
    keys,
  );
}

function emptyState({ search, includeRevoked }: Params, next: string | undefined): Child {
  if (next !== undefined)
    return empty("None among these keys", "There are more to search: go on to the older ones.");
  const hidden = includeRevoked === "true" ? "" : " Revoked keys are left out unless you include them.";
  if (search) return empty("No key matches", "Check the tenant, or search for a shorter part.", hidden);
  return empty(
    "This tenant has no keys",
    "Create one with the button above, or bring yours with ",
    code("latchlog keys import"),
    ".",
    hidden,
  );
}
