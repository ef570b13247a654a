// The dashboard: its cards, charts and panels for this pod, and the wiring of the other views.

import { updateAdvice } from './advice.js'
import { Chart } from './charts.js'
import { explain } from './explain.js'
import { byId, bytes, call, codes, count, element, field, fill, millis, percent, poll, say, span, sum, table } from './page.js'
import { updateReplicas } from './replicas.js'

/** @typedef {{ at: number, requests: number[], origin: number[], memory: number[], disk: number[] }} Sample */
/** @typedef {{ name: string, state: string, total: number, done: number, failed: number, failed_sitemaps: number, failures: { url: string, reason: string }[] }} Warmup */
/** @typedef {{ at: string, via: string, by: string, strategy: string, what: string[], entries: number | null }} Purge */
/** @typedef {{ budget_bytes: number, configured_bytes: number, set_aside: { bytes: number, for: string }[], is_out_of_use?: boolean }} Tier */

const POLL_MS = 3000
const REPLICAS_POLL_MS = 5000
const ADVICE_POLL_MS = 10_000
const VIEWS = ['activity', 'advice']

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

/** The budget of a tier, which unfolds to say how that comes from the tier's flag. @param {string} flag @param {Tier} tier @param {string} [more] to say after that */
function budget(flag, { budget_bytes: budget, configured_bytes: configured, set_aside: parts }, more = '') {
  const less = parts.map((part) => `${bytes(part.bytes)} for ${part.for}`).join(' and ')
  return element('details', element('summary', `of ${bytes(budget)}`), `${flag} is ${bytes(configured)}, less ${less}.`, more)
}

/** @param {Sample[]} samples @param {any} stats @param {{ memory: Tier, disk: Tier }} tiers */
function showCards(samples, stats, tiers) {
  const now = samples[samples.length - 1]
  const { rates, ratio, latency } = between(samples.find((sample) => now.at - sample.at <= 60_000) ?? now, now)
  const refresh = stats.refresh_duration_ms
  const hasDisk = tiers.disk.budget_bytes > 0 && !tiers.disk.is_out_of_use
  /** @type {[string, string, string, Node | string][]} */
  const cards = [
    ['ratio', 'Hit ratio', ratio === null ? '–' : percent(ratio), 'in the last minute'],
    ['requests', 'Requests', count(sum(now.requests)), `${count(sum(rates))} a second`],
    ['latency', 'Origin latency', latency === null ? '–' : millis(latency), refresh.max ? `a refresh takes ${millis(refresh.avg)}` : 'in the last minute'],
    ['urls', 'URLs', count(stats.cache.urls_total), `${bytes(stats.cache.responses_size_bytes_total)} of responses`],
    ['memory', 'Memory', bytes(now.memory[0]), budget('--memory', tiers.memory, ` The process's RSS is ${bytes(stats.memory.rss_bytes)}.`)],
    hasDisk ? ['disk', 'Disk', bytes(now.disk[0]), budget('--disk', tiers.disk)] : ['disk', 'Disk', tiers.disk.is_out_of_use ? 'Out of use' : 'Off', 'memory only'],
  ]
  const why = Object.assign(element('a', 'Why?'), { href: '#advice', title: 'Why requests miss' })
  const card = (/** @type {typeof cards[number]} */ [id, name, figure, note]) =>
    element('div', element('dt', name, id === 'ratio' ? why : ''), Object.assign(element('dd.figure', figure), { id: `card-${id}` }), element('dd.quiet', note))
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

async function invalidate() {
  const [paths, tags] = ['paths', 'tags'].map((id) => field(id).value.split('\n').filter((line) => line.trim()))
  const token = document.querySelector('meta[name=csrf-token]')?.getAttribute('content') ?? ''
  say('invalidated', 'Purging', 'quiet')
  try {
    const headers = { 'Content-Type': 'application/json', 'X-Wait0-CSRF': token }
    const { received } = await call('invalidate', { method: 'POST', headers, body: JSON.stringify({ paths, tags }) })
    const purged = `Purged (paths: ${received.paths}, tags: ${received.tags}).`
    if ([...paths, ...tags].some((line) => line.includes('*'))) {
      say('invalidated', `${purged} A * is not a wildcard here. For all under a path, run pannier purge --prefix.`, 'bad')
    } else {
      say('invalidated', `${purged} The pages are being fetched again.`, 'good')
    }
    await update()
  } catch (error) {
    say('invalidated', `Not purged: ${/** @type {Error} */ (error).message}`, 'bad')
  }
}

async function update() {
  try {
    const { version, may_invalidate: mayInvalidate, stats, tiers, scheduler, samples, purges, hottest } = await call('overview')
    byId('identity').textContent = `${scheduler.daemon.daemon_id} · ${version} · up ${span(scheduler.daemon.uptime_seconds)}`
    showCards(samples, stats, tiers)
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

/** Shows the view that the address names. */
function showView() {
  const chosen = VIEWS.find((view) => location.hash === `#${view}`) ?? VIEWS[0]
  for (const view of VIEWS) {
    byId(`view-${view}`).hidden = view !== chosen
    byId(view).ariaCurrent = view === chosen ? 'page' : null
  }
}

addEventListener('hashchange', () => {
  showView()
  updateAdvice()
})

const allReplicas = field('all-replicas')
allReplicas.checked = sessionStorage.getItem('pannier-all-replicas') === 'true'
allReplicas.addEventListener('change', () => {
  sessionStorage.setItem('pannier-all-replicas', String(allReplicas.checked))
  updateReplicas()
  updateAdvice()
  if (field('explain-url').value) explain()
})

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
showView()
poll(update, POLL_MS)
poll(updateReplicas, REPLICAS_POLL_MS)
poll(updateAdvice, ADVICE_POLL_MS)
