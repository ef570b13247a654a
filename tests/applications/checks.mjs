// What is asked of every application: that real traffic hits, and that no one gets someone else's page.

import assert from 'node:assert/strict'
import { BROWSERS, client } from './client.mjs'

const [SEED, VISITORS, VIEWS] = [1, 100, 300]

/** The numbers of the ten public pages that each site has. */
export const NUMBERS = Array.from({ length: 10 }, (_, index) => index + 1)

/** Park and Miller's generator. Gives a function that draws a whole number below its argument. */
function seeded(state) {
  return (limit) => (state = (state * 48_271) % 2_147_483_647) % limit
}

/** Who visits, and what they view. It is the same for every site. */
function drawMix() {
  const below = seeded(SEED)
  const [id, pick] = [() => below(1e9), (list) => list[below(list.length)]]
  // Each set of cookies, after the percentage of visitors who have it.
  const trackers = [
    [80, () => ({ _ga: `GA1.1.${id()}.${id()}`, _ga_K7Q2M4X9ZP: `GS2.1.s${id()}$o1$g1` })],
    [40, () => ({ _gid: `GA1.2.${id()}.${id()}`, _gcl_au: `1.1.${id()}.${id()}` })],
    [40, () => ({ _fbp: `fb.1.${id()}.${id()}` })],
    [20, () => ({ _hjSessionUser_3141592: `${id()}`, _hjSession_3141592: `${id()}` })],
    [20, () => ({ '_pk_id.1.1fff': `${id()}.${id()}.`, _uetvid: `${id()}` })],
  ]
  const campaigns = [
    () => `?utm_source=newsletter&utm_medium=email&utm_campaign=issue-${below(20)}&mc_eid=${id()}`,
    () => `?gad_source=1&gclid=${id()}`,
    () => `?fbclid=${id()}`,
    () => `?msclkid=${id()}&utm_source=bing`,
  ]
  const visitors = Array.from({ length: VISITORS }, () => ({
    browser: pick(BROWSERS),
    cookies: Object.assign({}, ...trackers.filter(([share]) => below(100) < share).map(([, cookies]) => cookies())),
    hasSiteCookies: below(100) < 25,
  }))
  const views = Array.from({ length: VIEWS }, (_, index) => ({
    visitor: index % VISITORS,
    page: pick(NUMBERS),
    query: below(100) < 30 ? pick(campaigns)() : '',
  }))
  return { visitors, views }
}

/**
 * Plays the mix on a site whose pages are not stored yet, one view at a time. `page` gives the path of a numbered page,
 * and text that only that page has. `getSiteCookies` takes a visitor to where the site gives them cookies of its own.
 * `isStoring` says whether the site's route stores each page after its first view.
 */
export async function playMix(t, site, { page, getSiteCookies, isStoring = true }) {
  const { visitors, views } = drawMix()
  const clients = visitors.map(({ browser, cookies }) => client(site, browser, cookies))
  for (const [index, visitor] of clients.entries()) if (visitors[index].hasSiteCookies) await getSiteCookies(visitor, index)
  const earlier = site.requests().length
  let hits = 0
  for (const view of views) {
    const [path, text] = page(view.page)
    const { isHit } = await clients[view.visitor].read(path + view.query, text)
    // The views come much faster than people's do. Without this, the count would depend on the machine's speed.
    if (isHit) hits++
    else if (isStoring) await site.untilStored(path)
  }
  const paths = NUMBERS.map((number) => page(number)[0])
  const requests = site.requests().slice(earlier).filter((path) => paths.includes(path))
  assert.deepEqual(new Set(requests), new Set(paths), "the application's log has every page")
  t.diagnostic(`${hits} hits in ${VIEWS} views (${((100 * hits) / VIEWS).toFixed(1)}%), and ${requests.length} requests at the application`)
  return { hits, requests: requests.length }
}

export async function assertMixHits(t, site, options) {
  const { hits, requests } = await playMix(t, site, options)
  assert.ok(hits >= 0.95 * VIEWS, `only ${hits} of ${VIEWS} views were hits`)
  assert.ok(requests <= 2 * NUMBERS.length, `the application got ${requests} requests`)
}

/**
 * On a site with an empty route, plays the mix and puts in force what `pannier advise` then prints. That route must be
 * the application's preset and nothing more, so the checks that follow hold for the preset too.
 */
export async function assertAdviceHits(t, site, preset, options) {
  const before = await playMix(t, site, { ...options, isStoring: false })
  const advice = JSON.parse(site.advise('--json'))
  assert.ok(before.hits < 0.5 * VIEWS && advice.hit_rate < 0.5, 'the empty route misses')
  assert.ok(advice.causes[0].cookies.includes('_ga'), JSON.stringify(advice.causes))
  assert.deepEqual(advice.route.spec, { selector: { matchLabels: { app: preset } }, preset })
  t.diagnostic(`the advice expects ${(100 * advice.expected_hit_rate).toFixed(1)}% hits`)
  assert.ok(advice.expected_hit_rate >= 0.8 && advice.best_hit_rate >= advice.expected_hit_rate, site.advise())

  await site.setRoute(site.advise(), preset)
  await assertMixHits(t, site, options)
  const { warnings, changes } = JSON.parse(site.advise('--json'))
  assert.deepEqual({ warnings, changes }, { warnings: [], changes: [] })
}

/**
 * `owner` sees `secret` on two pages that no one has asked for yet, and other visitors never do. The owner comes first
 * to the first page, and last to the second. The others get `status`, and if `isShared`, they end up with hits.
 */
export async function assertKeptApart(site, owner, [first, second], secret, { status = 200, isShared = true } = {}) {
  const others = [client(site), client(site, BROWSERS[0], {})]
  async function visitAsOthers(path) {
    for (const other of others) {
      const page = await other.get(path)
      assert.equal(page.status, status, path)
      assert.ok(!page.text.includes(secret), `another visitor saw "${secret}" on ${path}`)
    }
  }
  await owner.read(first, secret)
  for (const path of [first, second]) {
    await visitAsOthers(path)
    if (isShared) await site.untilStored(path)
    await owner.read(path, secret)
    await visitAsOthers(path)
    assert.equal((await others[0].get(path)).isHit, isShared, path)
  }
}

/** Each file that the page at `path` links to and `pattern` matches is a hit for `user`, once another has fetched it. */
export async function assertFilesHit(site, user, path, pattern) {
  const links = [...(await user.get(path)).text.matchAll(/(?:src|href)=["']([^"']+)/g)]
  const targets = links.map(([, link]) => link.replace(site.base, '').replaceAll(/&(amp|#038);/g, '&'))
  const files = new Set(targets.filter((target) => pattern.test(target)))
  assert.ok(files.size > 0, `${path} links to no ${pattern}`)
  for (const file of files) {
    const { text } = await client(site).get(file)
    await site.untilStored(file)
    assert.ok((await user.read(file, text)).isHit, file)
  }
}
