// A production build of Next.js behind the manual's recipe.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { test } from 'node:test'
import { launch, serve, start, startRecipe, visitor } from './harness.mjs'

test('Next.js', { timeout: 600_000 }, async (t) => {
  const held = new Map()
  const GATE = await serve(t, ({ url }, response) => held.set(url, response))
  const options = { cwd: `${import.meta.dirname}/nextjs`, env: { ...process.env, GATE, NEXT_TELEMETRY_DISABLED: '1', NO_COLOR: '1' } }
  execFileSync('node_modules/.bin/next', ['build'], options)
  const { address } = await start(t, ['node_modules/.bin/next', 'start', '-H', '127.0.0.1', '-p', '0'], options, /(http:\S+)[^]*Ready/)
  const [{ base }, browser] = [await startRecipe(t, address, 'Next.js'), await launch(t)]
  const [ann, bob, eve] = await Promise.all(['ann', 'bob', 'eve'].map((name) => visitor(browser, base, name)))
  const both = (step) => Promise.all([ann, bob].map(step))
  const product = async ({ page }) => page.getByRole('heading', { name: /^Product 1/ }).textContent()

  await t.test('static pages, client navigation, scripts and images hit for the next visitor', async () => {
    for (const user of [ann, bob]) {
      assert.equal(await user.visit('/', 'Welcome'), user === ann ? 'miss' : 'hit')
      await user.page.waitForLoadState('networkidle')
      assert.ok(await user.page.getByAltText('A picture').evaluate((image) => image.decode().then(() => image.naturalWidth > 0)))
      await user.page.evaluate(() => (window.isSameDocument = true))
      await user.click('Product')
      await product(user)
      assert.ok(await user.page.evaluate(() => window.isSameDocument))
    }
    for (const pattern of [/_next\/static/, /_next\/image/, /products\/1\?_rsc=/]) bob.assertHits(pattern)
  })

  await t.test('two who log in at once each see their own page, and still share the public ones', async () => {
    await both(async (user) => {
      await user.click('Account')
      await user.sees('Hello, stranger')
      await user.page.getByLabel('Name').fill(user.name)
      await user.click('Log in')
      await user.sees(`Hello, ${user.name}`)
      for (let round = 0; round < 5; round++) assert.equal(await user.visit('/account', `Hello, ${user.name}`), 'bypass')
      assert.equal(await user.visit('/', 'Welcome'), 'hit')
    })
    await eve.visit('/account', 'Hello, stranger')
  })

  await t.test('a streamed page shows its first part while the rest is held back', () =>
    both(async ({ page, name, sees }) => {
      await page.goto('/orders', { waitUntil: 'commit' })
      await sees(`Orders of ${name}`)
      while (!held.has(`/${name}`)) await page.waitForTimeout(20)
      held.get(`/${name}`).end()
      await page.getByText(`Two orders for ${name}`).waitFor()
    }),
  )

  await t.test('a static page that the proxy guards stays guarded', async () => {
    await both((user) => user.visit('/members', 'For members'))
    const response = await fetch(`${base}/members`, { redirect: 'manual', headers: { 'accept-encoding': 'gzip, deflate, br, zstd' } })
    assert.equal(response.status, 307)
  })

  await t.test('a revalidated page shows after a purge of its path', async () => {
    const load = async () => (await eve.page.goto('/products/1'), product(eve))
    const old = await load()
    await ann.visit('/account', 'Hello, ann')
    await Promise.all([ann.page.waitForResponse((response) => response.request().method() === 'POST'), ann.click('Edit the product')])
    assert.equal(await load(), old)
    const purged = await fetch(`${base}/products/1`, { method: 'PURGE', headers: { 'purge-type': 'dir,hard' } })
    assert.equal(purged.status, 200)
    assert.notEqual(await load(), old)
  })
  assert.deepEqual([ann, bob, eve].flatMap((user) => user.faults), [])
})
