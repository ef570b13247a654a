// The panel that explains one URL, for this pod or for each replica.

import { byId, bytes, codes, count, element, facts, field, latestCall, span } from './page.js'
import { coverage, noAnswer, podName, showsAllReplicas } from './replicas.js'

/** @typedef {{ dimension: string | null, dimension_id: number, status: number, bytes: number, tier: string, fresh: boolean, age_seconds: number, ttl_seconds: number, hits: number, vary: string[], asked_as: string[], also_selected_by: string[], tags: string[], tags_total: number }} Variant */

const ask = latestCall()

/** @param {Variant} variant */
function variantFacts(variant) {
  const life = variant.fresh ? element('span.good', `fresh for ${span(variant.ttl_seconds)}`) : element('span.bad', 'stale')
  const unlisted = variant.tags_total - variant.tags.length
  return facts([
    ['Variant', `${variant.status}, ${bytes(variant.bytes)} in ${variant.tier}, ${count(variant.hits)} hits`],
    ['Age', `${span(variant.age_seconds)}, `, life],
    ['Dimension', ...(variant.dimension_id ? [`${variant.dimension_id} ${variant.dimension}`] : [])],
    ['For', ...codes([...variant.asked_as, ...variant.also_selected_by])],
    ['Varies on', ...codes(variant.vary)],
    ['Tags', ...codes(variant.tags), ...(unlisted ? [`and ${count(unlisted)} more`] : [])],
  ])
}

/** All that one pod says of the page, but for its summary. @param {any} answer */
function particulars({ rule, key, variants, last_refusal: refusal, is_host_assumed: isHostAssumed, other_hosts: otherHosts }) {
  if (!rule) return []
  const applied = `${rule.number ? `${rule.number}, ${rule.match}` : 'none matches'}: ${rule.bypass ? 'bypass' : `${rule.mode}, ttl ${span(rule.ttl_seconds)}`}`
  const refused = refusal ? [`${refusal.meaning} (status ${refusal.status}, at ${new Date(refusal.at).toLocaleTimeString()})`] : []
  const about = facts([
    ['Route', rule.route],
    ['Rule', applied],
    ['Key', element('code', key)],
    ['Host', ...(isHostAssumed ? ['Assumed, because this path was not seen on any host'] : [])],
    ['Also on', ...codes(otherHosts)],
    ['Last refusal', ...refused],
  ])
  return [about, ...variants.map(variantFacts)]
}

/** @param {import('./replicas.js').Row} row */
function podRow(row) {
  if (row.error) return element('p.pod', podName(row), ' ', noAnswer(row))
  return element('details.pod', element('summary', podName(row), ' ', row.answer.summary), ...particulars(row.answer))
}

export async function explain() {
  try {
    const answer = await ask(`explain?url=${encodeURIComponent(field('explain-url').value)}${showsAllReplicas() ? '&all-replicas' : ''}`)
    if (answer?.replicas) {
      byId('explanation').replaceChildren(...answer.replicas.map(podRow), element('p.quiet', coverage(answer)))
    } else if (answer) {
      byId('explanation').replaceChildren(element('p', element('strong', answer.summary)), ...particulars(answer))
    }
  } catch (error) {
    byId('explanation').replaceChildren(element('p.bad', /** @type {Error} */ (error).message))
  }
}
