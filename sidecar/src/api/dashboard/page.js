// What the dashboard's views share. Whatever comes from the server goes into the page as text, never as markup.

/** @typedef {Node | string} Child */

export const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id))
export const field = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (byId(id))

/** @param {string} name with any class after a dot @param {Child[]} children */
export function element(name, ...children) {
  const [tag, className = ''] = name.split('.')
  const node = Object.assign(document.createElement(tag), { className })
  node.append(...children)
  return node
}

export const count = (/** @type {number} */ value) => value.toLocaleString('en', { maximumFractionDigits: value < 10 ? 1 : 0 })
export const percent = (/** @type {number} */ value) => `${count(value)}%`
export const millis = (/** @type {number} */ value) => (value < 1000 ? `${count(value)} ms` : `${count(value / 1000)} s`)
export const codes = (/** @type {string[]} */ texts) => texts.map((text) => element('code', text))
export const sum = (/** @type {number[]} */ values) => values.reduce((total, value) => total + value, 0)

/** @param {number} value */
export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(value || 1) / 10))
  return `${count(value / 1024 ** power)} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`
}

/** @param {number} seconds */
export function span(seconds) {
  const [size, unit] = /** @type {const} */ ([[86400, 'd'], [3600, 'h'], [60, 'min']]).find(([size]) => seconds >= 2 * size) ?? [1, 's']
  return `${count(Math.floor(seconds / size))} ${unit}`
}

/** @param {string} route @param {RequestInit} [options] */
export async function call(route, options) {
  // From the origin, since a browser refuses to fetch relative to an address with a password in it.
  const response = await fetch(`${location.origin}/wait0/dashboard/${route}`, { ...options, signal: AbortSignal.timeout(130_000) })
  const body = await response.json().catch(() => ({}))
  if (!response.ok) throw new Error(body.error ?? `status ${response.status}`)
  return body
}

/** @param {string} id @param {string} text @param {'good' | 'bad' | 'quiet'} tone */
export function say(id, text, tone) {
  if (byId(id).textContent !== text) Object.assign(byId(id), { textContent: text, className: tone })
}

/** Replaces a list, and keeps the keyboard's place and what is unfolded in it. @param {string} id @param {Node[]} nodes */
export function fill(id, nodes) {
  const parent = byId(id)
  const controls = () => [...parent.querySelectorAll('a, button, summary')]
  const focused = controls().findIndex((control) => control === document.activeElement)
  const open = [...parent.querySelectorAll('details')].map((details) => details.open)
  parent.replaceChildren(...nodes)
  parent.querySelectorAll('details').forEach((details, index) => (details.open = open[index] ?? false))
  const control = controls()[focused]
  if (control instanceof HTMLElement) control.focus({ preventScroll: true })
}

/** @param {string} id @param {Child[][]} rows whose cells from `numbers` on are numbers @param {number} numbers @param {string} empty */
export function table(id, rows, numbers, empty) {
  const row = (/** @type {Child[]} */ cells) => element('tr', ...cells.map((cell, index) => element(index < numbers ? 'td' : 'td.number', cell)))
  fill(id, rows.length > 0 ? rows.map(row) : [element('tr', Object.assign(element('td.quiet', empty), { colSpan: numbers + 1 }))])
}

/** @param {[string, ...Child[]][]} rows of which those with nothing to say are left out */
export const facts = (rows) =>
  element('dl.facts', ...rows.filter((row) => row.length > 1).flatMap(([name, ...values]) => [element('dt', name), element('dd', ...values)]))

/** Runs `update` now, and again some time after each run, for as long as the page is open and in view. @param {() => Promise<void>} update @param {number} pause in milliseconds */
export async function poll(update, pause) {
  if (!document.hidden) await update()
  setTimeout(poll, pause, update, pause)
}

/** Makes a function that calls a route, and gives `null` if a later call has begun before the answer came. */
export function latestCall() {
  let calls = 0
  return async (/** @type {string} */ route) => {
    const number = ++calls
    const answer = await call(route)
    return number === calls ? answer : null
  }
}

/** A bar that is filled by `share`, from 0 to 1. @param {number} share */
export function bar(share) {
  const filled = element('span')
  filled.style.width = `${100 * share}%`
  return element('span.bar', filled)
}
