// The settings page's sections on apps.

import { ocs, refusedWith } from "./api.js";
import { h } from "./dom.js";
import { entry, section, toggle } from "./section.js";

/** @typedef {{id: string, name: string, system: boolean, scopes: string[]}} App */
/** @typedef {App & {version: string, enabled: boolean, optional_scopes: string[], schemes: string[]}} RegisteredApp */

/** @type {Record<string, string | undefined>} */
const reach = {
  SYSTEM: "the lists of users and apps",
  FILES: "your files",
  FILES_SHARING: "your shares",
  USER_INFO: "your account and those you manage",
  NOTIFICATIONS: "your notifications",
  TALK: "your conversations",
  ACTIVITIES: "your activity",
};

/** @type {typeof ocs} */
const appApi = (method, path, parameters) => ocs(method, `/apps/app_api/api/v1${path}`, parameters, { seconds: 45 });

/**
 * Finds none while external apps are switched off.
 * @param {string} path
 * @returns {Promise<any[]>}
 */
const listOf = (path) => appApi("GET", path).catch((error) => (refusedWith(error, 404) ? [] : Promise.reject(error)));

export function accessSection() {
  return section({ title: "Apps that may act for you", empty: "This server has no external apps." }, async () =>
    (await listOf("/access")).map((/** @type {App & {granted: boolean}} */ app) => {
      const reaches = app.scopes.flatMap((scope) => reach[scope] ?? []).join(", ");
      return entry(
        app.name,
        [reaches ? `Reaches ${reaches}` : "Reaches only its own data", app.system && "allowed for everyone by an administrator"],
        toggle({ label: `Allow ${app.name}`, on: app.granted, fixed: app.system }, (on) => appApi(on ? "PUT" : "DELETE", `/access/${app.id}`)),
      );
    }),
  );
}

/**
 * @param {RegisteredApp} app
 * @param {() => void} changed
 */
function externalEntry(app, changed) {
  /** @type {(path: string, parameters: Record<string, unknown>) => Promise<unknown>} */
  const put = (path, parameters) => appApi("PUT", `/ex-app/${app.id}${path}`, parameters);
  const scopes = [...new Set([...app.scopes, ...app.optional_scopes])].sort().map((scope) => {
    const look = { label: `${scope} for ${app.name}`, text: scope, on: app.scopes.includes(scope), fixed: !app.optional_scopes.includes(scope) };
    return toggle(look, (enabled) => put(`/scopes/${scope}`, { enabled }), changed);
  });
  const schemes = Object.entries({ signature: "AE-SIGNATURE", secret: "AUTHORIZATION-APP-API" }).map(([scheme, text]) => {
    const others = app.schemes.filter((other) => other !== scheme);
    const look = { label: `${text} for ${app.name}`, text, on: app.schemes.includes(scheme), fixed: others.length === 0 };
    return toggle(look, (on) => put("/schemes", { schemes: on ? [...others, scheme] : others }), changed);
  });
  return entry(
    app.name,
    [`${app.id} ${app.version}`, app.enabled ? "enabled" : "disabled", app.system && "system app"],
    toggle({ label: `Enable ${app.name}`, on: app.enabled }, (enabled) => put("/enabled", { enabled }), changed),
    h("div", { class: "row wrap whole" }, h("small", {}, "Scopes"), ...scopes),
    h("div", { class: "row wrap whole" }, h("small", {}, "Schemes"), ...schemes),
  );
}

/** @param {() => void} changed */
export function externalSection(changed) {
  const wording = { title: "External apps", empty: "None is registered, or “External apps” is off below. Register one with: switchboard exapp register FILE" };
  return section(wording, async () => (await listOf("/ex-app/all")).map((app) => externalEntry(app, changed)));
}

/** @param {() => void} changed */
export function builtinSection(changed) {
  return section({ title: "Built-in apps" }, async () => {
    const [all, enabled] = await Promise.all([ocs("GET", "/cloud/apps"), ocs("GET", "/cloud/apps", { filter: "enabled" })]);
    /** @type {{id: string, name: string, description: string, version?: string}[]} */
    const apps = await Promise.all(all.apps.map((/** @type {string} */ id) => ocs("GET", `/cloud/apps/${id}`)));
    return apps
      .filter((app) => !app.version) // only external ones have their own
      .map(({ id, name, description }) =>
        entry(name, [description], toggle({ label: `Enable ${name}`, on: enabled.apps.includes(id) }, (on) => ocs(on ? "POST" : "DELETE", `/cloud/apps/${id}`), changed)),
      );
  });
}
