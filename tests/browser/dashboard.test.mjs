// The dashboard in real Chromium, on the real binary. Screenshots go to the directory in SCREENSHOTS.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { test } from 'node:test'
import { launch, serve, startCache } from './harness.mjs'
import { startPods } from './pods.mjs'

const MARKUP = '<img/src=x/onerror=alert(1)>'
/** A cookie's name cannot hold `=`. */
const MARKUP_NAME = '<img><script>alert(1)</script>'
const LOGIN = { PANNIER_ADMIN_TOKEN: 'token', WAIT0_DASHBOARD_USERNAME: 'ops', WAIT0_DASHBOARD_PASSWORD: 'password' }

/** A site whose pages count their renders, and carry a tag that is markup. */
async function startSite(t) {
  const renders = new Map()
  const upstream = await serve(t, ({ url }, response) => {
    renders.set(url, (renders.get(url) ?? 0) + 1)
    response.writeHead(200, { 'cache-control': url === '/cart' ? 'private' : 'max-age=600', 'cache-tag': `page,${MARKUP}` })
    response.end(`render ${renders.get(url)}`)
  })
  return { renders, upstream }
}

/** Logs in. Any error in the page, any dialog and any request to another place is among `faults`. */
async function openDashboard(t, base) {
  const browser = await launch(t)
  const page = await browser.newPage({ httpCredentials: { username: 'ops', password: 'password' }, viewport: { width: 1280, height: 900 } })
  const faults = []
  page.on('console', (message) => ['error', 'warning'].includes(message.type()) && faults.push(message.text()))
  page.on('pageerror', (error) => faults.push(error.message))
  page.on('dialog', (dialog) => faults.push(`a dialog: ${dialog.message()}`))
  page.on('request', (request) => request.url().startsWith(`${base}/wait0/dashboard`) || faults.push(`a request for ${request.url()}`))
  const sees = (selector, text) => page.locator(selector).getByText(text, { exact: typeof text === 'string' }).first().waitFor()
  const shoot = (name) => page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png`, fullPage: true })
  await page.goto(`${base}/wait0/dashboard`)
  /** Takes a picture on a desk and on a phone, where nothing may stick out. */
  const shootBoth = async (name) => {
    await shoot(`${name}-light`)
    await page.emulateMedia({ colorScheme: 'dark' })
    await page.setViewportSize({ width: 360, height: 740 })
    await shoot(`${name}-dark-phone`)
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360)
    await page.emulateMedia({ colorScheme: 'light' })
    await page.setViewportSize({ width: 1280, height: 900 })
  }
  return { page, faults, sees, shoot, shootBoth }
}

/** A shop that gives its pages no lifetime, and whose prices follow the cookie `currency`. */
const startShop = (t) =>
  serve(t, ({ url, headers }, response) => {
    response.writeHead(200, { 'content-type': 'text/html' })
    response.end(`<p>${url.split('?')[0]} in ${/currency=(\w+)/.exec(headers.cookie)?.[1] ?? 'EUR'}</p>`)
  })

/** Sixty visitors, each with a value of their own in a cookie whose name is markup. */
async function sendVisitors(base) {
  for (let number = 0; number < 60; number++) {
    const cookie = `${MARKUP_NAME}=secret${number}; currency=${['EUR', 'USD', 'GBP'][number % 3]}${number < 4 ? '; <b>rare</b>=1' : ''}`
    for (const page of ['/a', '/b']) await (await fetch(base + page, { headers: { cookie } })).text()
  }
}

test('an operator logs in, watches, explains and purges', { timeout: 180_000 }, async (t) => {
  const { renders, upstream } = await startSite(t)
  const { cache, base } = await startCache(t, upstream, LOGIN)
  const visit = async (target) => {
    const response = await fetch(base + target)
    return `${response.headers.get('x-wait0')} ${await response.text()}`
  }
  assert.equal((await fetch(`${base}/wait0/dashboard`)).status, 401)

  const { page, faults, sees, shoot } = await openDashboard(t, base)
  await sees('#card-requests', '0')

  const marked = `/search?q=${MARKUP}&amp;`
  for (const target of ['/product', '/product', '/product', '/product', '/product', marked, marked, '/cart']) await visit(target)
  await sees('#card-requests', '8')
  await sees('#card-ratio', '63%')
  await sees('#card-urls', '2')
  await sees('#hottest', /onerror=alert\(1\)%3E&amp;$/)
  assert.match(await page.locator('#chart-requests path.series-0').getAttribute('d'), /^M/)

  await page.locator('#hottest button', { hasText: '/product' }).click()
  await sees('#explanation', MARKUP)
  await page.getByLabel('URL or path').fill('/cart')
  await page.keyboard.press('Enter')
  await sees('#explanation', /Cache-Control: private/)

  // By keyboard alone, from the field before.
  for (const key of ['Tab', 'Tab']) await page.keyboard.press(key)
  await page.keyboard.type('/product')
  await page.keyboard.press('Tab')
  await page.keyboard.type(`${MARKUP}x`)
  for (const key of ['Tab', 'Enter']) await page.keyboard.press(key)
  await sees('#invalidated', /^Purged \(paths: 1, tags: 1\)/)
  await sees('#purges', `tag ${MARKUP}x`)
  await sees('#purges', /ops via dashboard/)
  while (renders.get('/product') < 2) await page.waitForTimeout(20)
  assert.match(await visit('/product'), /render 2$/)
  assert.deepEqual([await visit('/product'), await visit(marked)], ['hit render 2', 'hit render 1'])
  assert.equal(await page.locator('img').count(), 0)

  await page.getByLabel('Paths, one a line').fill('/two/*')
  await page.getByRole('button', { name: 'Purge and refetch' }).click()
  await sees('#invalidated', /not a wildcard/)
  await page.getByText(/^of 88 MiB/).click()
  await sees('#cards', /--memory is 128 MiB, less 16 MiB for the object cache/)

  await shoot('light')
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor)
  const light = await background()
  await page.emulateMedia({ colorScheme: 'dark' })
  assert.notEqual(await background(), light)
  await page.setViewportSize({ width: 360, height: 740 })
  await shoot('dark-phone')
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360)
  await page.getByRole('button', { name: 'Switch theme' }).click()
  assert.equal(await background(), light)
  assert.deepEqual(faults, [])

  cache.kill()
  await sees('header', /^Out of date/)
})

test('the advice shows causes, evidence and a route to copy, and a name that holds markup stays text', { timeout: 180_000 }, async (t) => {
  const { base } = await startCache(t, await startShop(t), LOGIN)
  const { page, faults, sees, shootBoth } = await openDashboard(t, base)
  await page.getByRole('link', { name: 'Why?' }).click()
  await sees('#outlook', 'No requests have been sampled yet.')
  assert.equal(await page.locator('#explain').isVisible(), false)

  await sendVisitors(base)
  await page.reload()
  await sees('#outlook', /^0% of requests are hits\. The suggested route can expect 9\d%/)
  await sees('#causes', 'personal-request')
  for (const selector of ['#causes', '#changes', '#route']) assert.ok((await page.locator(selector).innerText()).includes(MARKUP_NAME), selector)
  assert.match(await page.locator('#changes .line', { hasText: 'currency' }).innerText(), /^cookies.key: currency\s+The body followed it/)
  assert.match(await page.locator('#findings').innerText(), /cannot tell\s+cookie <b>rare<\/b>\s+Cannot tell: too few samples/)
  assert.equal(await page.locator('main img, main script, main b').count(), 0)
  assert.doesNotMatch(await page.content(), /secret\d/)

  await page.context().grantPermissions(['clipboard-read', 'clipboard-write'])
  const copy = async () => {
    await page.evaluate(() => navigator.clipboard.writeText(''))
    await page.getByRole('button', { name: 'Copy the route' }).click()
    await page.waitForFunction(() => document.getElementById('copied').textContent === 'Copied')
    return page.evaluate(() => navigator.clipboard.readText())
  }
  const route = await copy()
  const file = `${process.env.SCREENSHOTS}/advised.yaml`
  writeFileSync(file, route)
  assert.match(route, /key:\s+- currency/)
  assert.match(execFileSync(process.env.PANNIER, ['check', file], { encoding: 'utf8' }), /valid \(routes: 1/)
  await shootBoth('advice')

  // Over plain HTTP from another machine, a page may not write to the clipboard in that way.
  await page.evaluate(async () => {
    await navigator.clipboard.writeText('')
    navigator.clipboard.writeText = () => Promise.reject(new Error('not allowed'))
    document.getElementById('copied').textContent = ''
  })
  await page.getByRole('button', { name: 'Copy the route' }).click()
  await sees('#view-advice', 'Copied')
  assert.equal((await page.evaluate(() => navigator.clipboard.readText())).trim(), route.trim())
  assert.deepEqual(faults, [])
})

test('the switch gives each pod a row, names the pod that is silent, and pools the evidence', { timeout: 180_000 }, async (t) => {
  // The route wrongly ignores the currency.
  const spec = { defaults: { ttl: '1h', cookies: { ignore: ['currency'] } } }
  const [first, second, third] = await startPods(t, ['shop-0', 'shop-1', 'shop-2'], await startShop(t), spec, LOGIN)
  for (const { base } of [first, second, second, second, second]) await (await fetch(`${base}/page`)).text()
  const { page, faults, sees, shootBoth } = await openDashboard(t, first.base)
  await sees('#card-requests', '1')
  assert.equal(await page.locator('#all-pods').isVisible(), false)

  await page.getByRole('switch', { name: 'All replicas' }).check()
  await sees('#all-pods', /^3 of 3 pods answered/)
  const rows = await page.locator('#replicas tr').allInnerTexts()
  const starts = rows.map((row) => row.split(/\t\n?/).slice(0, 3).join(' | '))
  assert.deepEqual(starts, ['shop-0 (this pod) | 0% | 1', 'shop-1 | 75% | 4', 'shop-2 | – | 0', 'All | 60% | 5'])

  third.child.kill()
  await once(third.child, 'exit')
  await sees('#replicas', /^No answer: it refuses connections/)
  await page.getByLabel('URL or path').fill('/page')
  await page.keyboard.press('Enter')
  await page.locator('#explanation summary', { hasText: 'shop-1 It is stored.' }).click()
  await sees('#explanation', /3 hits$/)
  await sees('#explanation', /^shop-2 No answer/)
  await shootBoth('replicas')

  await sendVisitors(second.base)
  await page.getByRole('link', { name: 'Advice' }).click()
  await sees('#view-advice', /^From the last 125 requests of the route shop\. 2 of 3 pods answered/)
  await sees('#advice-pods', /^shop-2 No answer/)
  await sees('#warnings', /currency/)
  await shootBoth('replicas-advice')

  await page.getByRole('switch', { name: 'All replicas' }).uncheck()
  await sees('#view-advice', /^From the last 1 request of the route shop\.$/)
  assert.equal(await page.locator('#all-pods').isVisible(), false)
  assert.deepEqual(faults, [])
})
