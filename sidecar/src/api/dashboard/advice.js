// The view of `pannier advise`: why requests miss, the evidence, and a route to copy.

import { bar, byId, codes, count, element, facts, field, fill, latestCall, say } from './page.js'
import { coverage, noAnswer, podName, showsAllReplicas } from './replicas.js'

/** @typedef {{ cause: string, share: number, summary: string, paths: string[], cookies: string[], parameters: string[], headers: string[] }} Cause */
/** @typedef {{ kind: string, name: string, verdict: string, evidence: string }} Name */
/** @typedef {{ line: string, evidence: string }} Change */
/**
 * @typedef {object} Advice
 * @property {string} name
 * @property {number} requests
 * @property {number} samples
 * @property {number | null} hit_rate
 * @property {number | null} expected_hit_rate
 * @property {number | null} best_hit_rate
 * @property {Cause[]} causes
 * @property {Name[]} names
 * @property {Change[]} changes
 * @property {string[]} warnings
 * @property {string[]} notes
 * @property {string} route_yaml
 */
/** @typedef {Advice & { other_routes: Advice[] } & Partial<import('./replicas.js').AllReplicas>} Report */

const ask = latestCall()

/** @type {Report | null} */
let report = null

/** @param {number} share from 0 to 1 */
const rate = (share) => (share > 0 && share < 0.005 ? '<1%' : `${Math.round(100 * share)}%`)

/** @param {string} id @param {Node[]} items @param {string} empty what to say if there are none */
const list = (id, items, empty) => fill(id, items.length > 0 ? items : [element('p.quiet', empty)])

/** @param {Cause} cause */
function causeItem({ cause, share, summary, paths, cookies, parameters, headers }) {
  const behind = facts([['Paths', ...codes(paths)], ['Cookies', ...codes(cookies)], ['Parameters', ...codes(parameters)], ['Headers', ...codes(headers)]])
  const size = element('div', element('div.share', rate(share)), bar(share))
  return element('div.item', size, element('div', element('p', element('strong', cause), ' ', summary), behind))
}

/** @param {Name} name */
function nameItem({ kind, name, verdict, evidence }) {
  const label = element('div.verdict', verdict.replace('-', ' '))
  label.classList.add(verdict)
  return element('div.item', label, element('div', element('p', `${kind} `, element('code', name)), element('p.quiet', evidence)))
}

/** @param {Change} change */
const changeItem = ({ line, evidence }) => element('div.line', element('p', element('code', line)), element('p.quiet', evidence))

/** The present hit rate, and the rate to expect. @param {Advice} advice */
function outlook({ hit_rate: now, expected_hit_rate: expected, best_hit_rate: best, changes }) {
  if (now === null || expected === null || best === null) return ['No requests have been sampled yet.']
  const present = [element('strong', rate(now)), ' of requests are hits. ']
  if (changes.length === 0) return [...present, 'Nothing is suggested.']
  const ceiling = best - expected >= 0.01 ? `, and up to ${rate(best)} once its pages are stored.` : '.'
  return [...present, 'The suggested route can expect ', element('strong.good', rate(expected)), ceiling]
}

/** Lists the routes to choose from, and gives the advice for the chosen one. @param {Report} report */
function chosenRoute(report) {
  const all = [report, ...report.other_routes]
  const choice = /** @type {HTMLSelectElement} */ (byId('advised-route'))
  const chosen = all.find((advice) => advice.name === choice.value) ?? report
  const names = all.map((advice) => advice.name).sort()
  if (names.join() !== [...choice.options].map((option) => option.value).join()) {
    choice.replaceChildren(...names.map((name) => new Option(name, name)))
    choice.value = chosen.name
  }
  byId('route-choice').hidden = all.length === 1
  return chosen
}

/** @param {Advice} advice */
function showRoute({ changes, route_yaml: yaml }) {
  byId('route-title').textContent = changes.length > 0 ? 'The suggested route' : 'The route as it is'
  // Text that has not changed is left alone, so that a selection in it stays.
  if (byId('route').textContent !== yaml) {
    byId('route').textContent = yaml
    say('copied', '', 'quiet')
  }
}

function show() {
  if (!report) return
  const advice = chosenRoute(report)
  const { replicas, unlisted = [] } = report
  const sampled = advice.samples < advice.requests ? `, of which ${count(advice.samples)} were sampled` : ''
  const pods = replicas ? ` ${coverage({ replicas, unlisted })}` : ''
  byId('outlook').replaceChildren(...outlook(advice))
  say('advice-basis', `From the last ${count(advice.requests)} ${advice.requests === 1 ? 'request' : 'requests'} of the route ${advice.name}${sampled}.${pods}`, 'quiet')
  fill('advice-pods', (replicas ?? []).filter((row) => row.error).map((row) => element('p', podName(row), ' ', noAnswer(row))))
  fill('warnings', advice.warnings.map((warning) => element('p.warning', element('strong', 'Warning: '), warning)))
  list('causes', advice.causes.map(causeItem), 'No sampled request has missed.')
  list('changes', advice.changes.map(changeItem), 'Nothing.')
  const isInChange = (/** @type {Name} */ { name, evidence }) => advice.changes.some((change) => change.evidence === evidence && change.line.includes(name))
  const otherNames = advice.names.filter((name) => !isInChange(name))
  const notes = advice.notes.map((note) => element('div.line', element('p', note)))
  list('findings', [...notes, ...otherNames.map(nameItem)], 'None.')
  showRoute(advice)
}

export async function updateAdvice() {
  if (byId('view-advice').hidden) return
  try {
    report = (await ask(showsAllReplicas() ? 'advice?all-replicas' : 'advice')) ?? report
    show()
  } catch (error) {
    say('advice-basis', `Out of date: ${/** @type {Error} */ (error).message}`, 'bad')
  }
}

async function copyRoute() {
  try {
    await navigator.clipboard.writeText(byId('route').textContent ?? '')
    say('copied', 'Copied', 'good')
  } catch {
    // A page that came over plain HTTP from another machine has no clipboard API.
    getSelection()?.selectAllChildren(byId('route'))
    const isCopied = document.execCommand('copy')
    say('copied', isCopied ? 'Copied' : 'The route is selected: copy it with the keyboard', isCopied ? 'good' : 'quiet')
  }
}

field('advised-route').addEventListener('change', show)
byId('copy').addEventListener('click', copyRoute)
