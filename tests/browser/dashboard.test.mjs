// The dashboard in real Chromium, on the real binary. Screenshots go to the directory in SCREENSHOTS.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { launch, serve, startCache } from './harness.mjs'

const MARKUP = '<img/src=x/onerror=alert(1)>'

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

test('an operator logs in, watches, explains and purges', { timeout: 180_000 }, async (t) => {
  const { renders, upstream } = await startSite(t)
  const env = { PANNIER_ADMIN_TOKEN: 'token', WAIT0_DASHBOARD_USERNAME: 'ops', WAIT0_DASHBOARD_PASSWORD: 'password' }
  const { cache, base } = await startCache(t, upstream, env)
  const visit = async (target) => {
    const response = await fetch(base + target)
    return `${response.headers.get('x-wait0')} ${await response.text()}`
  }
  const browser = await launch(t)
  assert.equal((await fetch(`${base}/wait0/dashboard`)).status, 401)

  const page = await browser.newPage({ httpCredentials: { username: 'ops', password: 'password' }, viewport: { width: 1280, height: 900 } })
  const faults = []
  page.on('console', (message) => ['error', 'warning'].includes(message.type()) && faults.push(message.text()))
  page.on('pageerror', (error) => faults.push(error.message))
  page.on('dialog', (dialog) => faults.push(`a dialog: ${dialog.message()}`))
  page.on('request', (request) => request.url().startsWith(`${base}/wait0/dashboard`) || faults.push(`a request for ${request.url()}`))
  const sees = (selector, text) => page.locator(selector).getByText(text, { exact: typeof text === 'string' }).first().waitFor()
  const shoot = (name) => page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png`, fullPage: true })
  await page.goto(`${base}/wait0/dashboard`)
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
