// The switch for all replicas, and the table with a row for each pod.

import { bar, byId, bytes, count, element, field, fill, latestCall, percent, say, span } from './page.js'

/** @typedef {{ pod: string, is_this_pod: boolean, answer: any, error: string | null }} Row */
/** @typedef {{ replicas: Row[], unlisted: { route: string, pods: number }[] }} AllReplicas */
/** @typedef {{ hit: number, miss: number, pass: number }} Requests */

const COLUMNS = 7

const ask = latestCall()

export const showsAllReplicas = () => field('all-replicas').checked

/** @param {Row} row */
export const podName = (row) => element('span', element('strong', row.pod), element('span.quiet', row.is_this_pod ? ' (this pod)' : ''))

/** @param {Row} row */
export const noAnswer = (row) => element('span.bad', `No answer: ${row.error}.`)

/** Says how many pods answered, and which routes were too large to ask. @param {AllReplicas} all */
export function coverage({ replicas, unlisted }) {
  const sentences = unlisted.map(({ route, pods }) => `The route ${route} has ${count(pods)} pods, which are too many to ask.`)
  const answered = replicas.filter((row) => !row.error).length
  if (replicas.length > 1) sentences.unshift(`${answered} of ${replicas.length} pods answered.`)
  return sentences.join(' ') || 'This sidecar knows of no other replica.'
}

/** A number's cell. A narrow window has no table head, and shows `name` in the cell. @param {string} name @param {string} text */
function cell(name, text) {
  const node = element('td.number', text)
  node.dataset.name = name
  return node
}

/** @param {Requests} requests */
function requestCells({ hit, miss, pass }) {
  const all = hit + miss + pass
  return [element('td', bar(all ? hit / all : 0), all ? percent((100 * hit) / all) : '–'), cell('Requests', count(all))]
}

/** @param {{ used_bytes: number, budget_bytes: number, is_out_of_use?: boolean }} tier */
function usage(tier) {
  if (tier.is_out_of_use) return 'out of use'
  return tier.budget_bytes ? `${bytes(tier.used_bytes)} of ${bytes(tier.budget_bytes)}` : 'off'
}

/** @param {Row} row */
function podRow(row) {
  const name = element('td', podName(row))
  if (row.error) return element('tr', name, Object.assign(element('td', noAnswer(row)), { colSpan: COLUMNS - 1 }))
  const { requests, cache, tiers, uptime_seconds: uptime } = row.answer
  const urls = cell('URLs', cache ? count(cache.urls_total) : '–')
  return element('tr', name, ...requestCells(requests), urls, cell('Memory', usage(tiers.memory)), cell('Disk', usage(tiers.disk)), cell('Up', span(uptime)))
}

export async function updateReplicas() {
  byId('all-pods').hidden = !showsAllReplicas()
  if (!showsAllReplicas()) return
  if (!byId('replicas').hasChildNodes()) say('coverage', 'Asking the other pods', 'quiet')
  try {
    const all = await ask('replicas')
    if (!all) return
    const total = all.replicas.length > 1 ? [element('tr.total', element('td', 'All'), ...requestCells(all.requests))] : []
    fill('replicas', [...all.replicas.map(podRow), ...total])
    say('coverage', `${coverage(all)} The figures and charts below are this pod's. Explain and Advice ask every pod.`, 'quiet')
  } catch (error) {
    say('coverage', `Out of date: ${/** @type {Error} */ (error).message}`, 'bad')
  }
}
