// The dashboard. Whatever comes from the server goes into the page as text, never as markup.

import { Chart } from './charts.js'

/** @typedef {{ at: number, requests: number[], origin: number[], memory: number[], disk: number[] }} Sample */
/** @typedef {{ name: string, state: string, total: number, done: number, failed: number, failed_sitemaps: number, failures: { url: string, reason: string }[] }} Warmup */
/** @typedef {{ at: string, via: string, by: string, strategy: string, what: string[], entries: number | null }} Purge */
/** @typedef {{ dimension: string | null, dimension_id: number, status: number, bytes: number, tier: string, fresh: boolean, age_seconds: number, ttl_seconds: number, hits: number, vary: string[], asked_as: string[], tags: string[], tags_total: number }} Variant */
/** @typedef {Node | string} Child */

const POLL_MS = 3000

const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id))
const field = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (byId(id))

/** @param {string} name with any class after a dot @param {Child[]} children */
function element(name, ...children) {
  const [tag, className = ''] = name.split('.')
  const node = Object.assign(document.createElement(tag), { className })
  node.append(...children)
  return node
}

const count = (/** @type {number} */ value) => value.toLocaleString('en', { maximumFractionDigits: value < 10 ? 1 : 0 })
const percent = (/** @type {number} */ value) => `${count(value)}%`
const millis = (/** @type {number} */ value) => (value < 1000 ? `${count(value)} ms` : `${count(value / 1000)} s`)
const codes = (/** @type {string[]} */ texts) => texts.map((text) => element('code', text))
const sum = (/** @type {number[]} */ values) => values.reduce((total, value) => total + value, 0)

/** @param {number} value */
function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(value || 1) / 10))
  return `${count(value / 1024 ** power)} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`
}

/** @param {number} seconds */
function span(seconds) {
  const [size, unit] = /** @type {const} */ ([[86400, 'd'], [3600, 'h'], [60, 'min']]).find(([size]) => seconds >= 2 * size) ?? [1, 's']
  return `${count(Math.floor(seconds / size))} ${unit}`
}

/** @param {string} route @param {RequestInit} [options] */
async function call(route, options) {
  // From the origin, since a browser refuses to fetch relative to an address with a password in it.
  const response = await fetch(`${location.origin}/wait0/dashboard/${route}`, { ...options, signal: AbortSignal.timeout(130_000) })
  const body = await response.json().catch(() => ({}))
  if (!response.ok) throw new Error(body.error ?? `status ${response.status}`)
  return body
}

/** @param {string} id @param {string} text @param {'good' | 'bad' | 'quiet'} tone */
function say(id, text, tone) {
  if (byId(id).textContent !== text) Object.assign(byId(id), { textContent: text, className: tone })
}

/** Replaces a list, and keeps the keyboard's place and what is unfolded in it. @param {string} id @param {Node[]} nodes */
function fill(id, nodes) {
  const parent = byId(id)
  const controls = () => [...parent.querySelectorAll('button, summary')]
  const focused = controls().findIndex((control) => control === document.activeElement)
  const open = [...parent.querySelectorAll('details')].map((details) => details.open)
  parent.replaceChildren(...nodes)
  parent.querySelectorAll('details').forEach((details, index) => (details.open = open[index] ?? false))
  const control = controls()[focused]
  if (control instanceof HTMLElement) control.focus({ preventScroll: true })
}

/** @param {string} id @param {Child[][]} rows whose cells from `numbers` on are numbers @param {number} numbers @param {string} empty */
function table(id, rows, numbers, empty) {
  const row = (/** @type {Child[]} */ cells) => element('tr', ...cells.map((cell, index) => element(index < numbers ? 'td' : 'td.number', cell)))
  fill(id, rows.length > 0 ? rows.map(row) : [element('tr', Object.assign(element('td.quiet', empty), { colSpan: numbers + 1 }))])
}

/** What happened between two samples. @param {Sample} from @param {Sample} to */
function between(from, to) {
  const requests = to.requests.map((total, index) => total - from.requests[index])
  const [fetches, micros] = to.origin.map((total, index) => total - from.origin[index])
  return {
    rates: requests.map((number) => (number * 1000) / Math.max(1, to.at - from.at)),
    ratio: sum(requests) > 0 ? (requests[0] * 100) / sum(requests) : null,
    latency: fetches > 0 ? micros / fetches / 1000 : null,
  }
}

const charts = ['ratio', 'requests', 'latency', 'tiers'].map((name) => new Chart(byId(`chart-${name}`)))

/** @param {Sample[]} all */
function showCharts(all) {
  // The last is of this moment, and may be too close to the one before for a rate.
  const samples = all.length > 2 ? all.toSpliced(-2, 1) : all
  const steps = samples.slice(1).map((sample, index) => between(samples[index], sample))
  const times = samples.slice(1).map((sample) => sample.at)
  const use = (/** @type {'memory' | 'disk'} */ tier) => samples.slice(1).map(({ [tier]: [used, budget] }) => (budget ? (used * 100) / budget : null))
  charts[0].show({ times, format: percent, top: 100, series: [{ name: 'hits', values: steps.map((step) => step.ratio) }] })
  charts[1].show({ times, format: count, series: ['hit', 'miss', 'passed'].map((name, index) => ({ name, values: steps.map((step) => step.rates[index]) })) })
  charts[2].show({ times, format: millis, series: [{ name: 'mean', values: steps.map((step) => step.latency) }] })
  charts[3].show({ times, format: percent, series: [{ name: 'memory', values: use('memory') }, { name: 'disk', values: use('disk') }] })
}

/** @param {Sample[]} samples @param {any} stats */
function showCards(samples, stats) {
  const now = samples[samples.length - 1]
  const { rates, ratio, latency } = between(samples.find((sample) => now.at - sample.at <= 60_000) ?? now, now)
  const refresh = stats.refresh_duration_ms
  const cards = [
    ['ratio', 'Hit ratio', ratio === null ? '–' : percent(ratio), 'in the last minute'],
    ['requests', 'Requests', count(sum(now.requests)), `${count(sum(rates))} a second`],
    ['latency', 'Origin latency', latency === null ? '–' : millis(latency), refresh.max ? `a refresh takes ${millis(refresh.avg)}` : 'in the last minute'],
    ['urls', 'URLs', count(stats.cache.urls_total), `${bytes(stats.cache.responses_size_bytes_total)} of responses`],
    ['memory', 'Memory', bytes(now.memory[0]), `of ${bytes(now.memory[1])}; RSS ${bytes(stats.memory.rss_bytes)}`],
    ['disk', 'Disk', now.disk[1] ? bytes(now.disk[0]) : 'Off', now.disk[1] ? `of ${bytes(now.disk[1])}` : 'memory only'],
  ]
  const card = (/** @type {string[]} */ [id, name, figure, note]) =>
    element('div', element('dt', name), Object.assign(element('dd.figure', figure), { id: `card-${id}` }), element('dd.quiet', note))
  fill('cards', cards.map(card))
}

/** @param {any} scheduler */
function showQueues({ daemon, queues, rs_capacity: slots }) {
  const total = (/** @type {string} */ name, /** @type {string} */ part) => count(sum(Object.values(queues).map((host) => host[name][part])))
  table('queues', ['high', 'normal', 'autorecache'].map((name) => [name, total(name, 'total'), total(name, 'due_now')]), 1, '')
  const text = `${slots.total_free_tabs} origin slots are free, ${slots.available_for_recache} of them for refreshes.`
  say('slots', daemon.paused ? `The queues are paused. ${text}` : text, daemon.paused ? 'bad' : 'quiet')
}

/** @param {Warmup} warmup */
function warmupRow({ name, state, total, done, failed, failed_sitemaps: sitemaps, failures }) {
  const bar = Object.assign(element('progress'), { max: total || 1, value: total ? done : Number(state === 'finished'), ariaLabel: name })
  const summary = element('summary', `Failed: ${count(failed)} of the pages, ${count(sitemaps)} of the sitemaps`)
  const faults = element('details', summary, ...failures.map(({ url, reason }) => element('p', element('code', url), reason)))
  return element('div', element('p', `${name}: ${state}, ${count(done)} of ${count(total)}`), bar, failures.length > 0 ? faults : '')
}

/** @param {{ url: string, hits: number }} page */
function hotRow({ url, hits }) {
  const link = Object.assign(element('button.plain', url), { type: 'button', title: 'Explain this URL' })
  link.addEventListener('click', () => {
    field('explain-url').value = url
    explain().then(() => byId('explain').scrollIntoView({ block: 'nearest' }))
  })
  return [link, count(hits)]
}

/** @param {Purge} purge */
function purgeRow({ at, via, by, strategy, what, entries }) {
  const when = Object.assign(element('time', new Date(at).toLocaleTimeString([], { hour12: false })), { dateTime: at, title: at })
  const who = element('span', by, element('span.quiet', ` via ${via}`))
  return [when, who, element('span', `${strategy} `, ...codes(what)), entries === null ? element('span.bad', 'not durable') : count(entries)]
}

/** @param {[string, ...Child[]][]} rows of which those with nothing to say are left out */
const facts = (rows) =>
  element('dl.facts', ...rows.filter((row) => row.length > 1).flatMap(([name, ...values]) => [element('dt', name), element('dd', ...values)]))

/** @param {Variant} variant */
function variantFacts(variant) {
  const life = variant.fresh ? element('span.good', `fresh for ${span(variant.ttl_seconds)}`) : element('span.bad', 'stale')
  const unlisted = variant.tags_total - variant.tags.length
  return facts([
    ['Variant', `${variant.status}, ${bytes(variant.bytes)} in ${variant.tier}, ${count(variant.hits)} hits`],
    ['Age', `${span(variant.age_seconds)}, `, life],
    ['Dimension', ...(variant.dimension_id ? [`${variant.dimension_id} ${variant.dimension}`] : [])],
    ['Asked as', ...codes(variant.asked_as)],
    ['Varies on', ...codes(variant.vary)],
    ['Tags', ...codes(variant.tags), ...(unlisted ? [`and ${count(unlisted)} more`] : [])],
  ])
}

async function explain() {
  try {
    const { summary, rule, key, variants, last_refusal: refusal } = await call(`explain?url=${encodeURIComponent(field('explain-url').value)}`)
    const applied = rule && `${rule.number ? `${rule.number}, ${rule.match}` : 'none matches'}: ${rule.bypass ? 'bypass' : `${rule.mode}, ttl ${span(rule.ttl_seconds)}`}`
    const refused = refusal ? [`${refusal.meaning} (status ${refusal.status}, at ${new Date(refusal.at).toLocaleTimeString()})`] : []
    const about = rule ? facts([['Route', rule.route], ['Rule', applied], ['Key', element('code', key)], ['Last refusal', ...refused]]) : ''
    byId('explanation').replaceChildren(element('p', element('strong', summary)), about, ...variants.map(variantFacts))
  } catch (error) {
    byId('explanation').replaceChildren(element('p.bad', /** @type {Error} */ (error).message))
  }
}

async function invalidate() {
  const [paths, tags] = ['paths', 'tags'].map((id) => field(id).value.split('\n').filter((line) => line.trim()))
  const token = document.querySelector('meta[name=csrf-token]')?.getAttribute('content') ?? ''
  say('invalidated', 'Purging', 'quiet')
  try {
    const headers = { 'Content-Type': 'application/json', 'X-Wait0-CSRF': token }
    const { received } = await call('invalidate', { method: 'POST', headers, body: JSON.stringify({ paths, tags }) })
    say('invalidated', `Purged (paths: ${received.paths}, tags: ${received.tags}). The pages are being fetched again.`, 'good')
    await update()
  } catch (error) {
    say('invalidated', `Not purged: ${/** @type {Error} */ (error).message}`, 'bad')
  }
}

async function update() {
  try {
    const { version, may_invalidate: mayInvalidate, stats, scheduler, samples, purges, hottest } = await call('overview')
    byId('identity').textContent = `${scheduler.daemon.daemon_id} · ${version} · up ${span(scheduler.daemon.uptime_seconds)}`
    showCards(samples, stats)
    showCharts(samples)
    showQueues(scheduler)
    table('hottest', hottest.map(hotRow), 1, 'No hits yet.')
    table('purges', purges.map(purgeRow), 3, 'None since this sidecar started.')
    const { discovered_urls: listed, crawled_urls: crawled } = stats.sitemap
    const coverage = listed ? [element('p.quiet', `${count(crawled)} of the sitemaps' ${count(listed)} URLs are stored.`)] : []
    fill('warmups', stats.warmup.length > 0 ? [...stats.warmup.map(warmupRow), ...coverage] : [element('p.quiet', 'No route has a warmup.')])
    const fields = field('invalidate-fields')
    if (fields.disabled === mayInvalidate) say('invalidated', mayInvalidate ? '' : 'This needs a token with invalidation:write.', 'quiet')
    fields.disabled = !mayInvalidate
    say('connection', 'Live', 'good')
  } catch (error) {
    say('connection', `Out of date: ${/** @type {Error} */ (error).message}`, 'bad')
  }
}

async function poll() {
  if (!document.hidden) await update()
  setTimeout(poll, POLL_MS)
}

for (const action of [explain, invalidate]) {
  byId(action.name).addEventListener('submit', (event) => {
    event.preventDefault()
    action()
  })
}

const root = document.documentElement
root.dataset.theme = localStorage.getItem('pannier-theme') ?? ''
byId('theme').addEventListener('click', () => {
  const isDark = root.dataset.theme ? root.dataset.theme === 'dark' : matchMedia('(prefers-color-scheme: dark)').matches
  localStorage.setItem('pannier-theme', (root.dataset.theme = isDark ? 'light' : 'dark'))
})
poll()
