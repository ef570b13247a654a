// A production build of Next.js behind its preset.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { test } from 'node:test'
import { assertFilesHit, assertKeptApart, assertMixHits } from './checks.mjs'
import { client } from './client.mjs'
import { launch, serve, visitor } from './harness.mjs'
import { manualRoute, presetRoute, publish, startNode } from './site.mjs'

test('Next.js', { timeout: 600_000 }, async (t) => {
  const held = new Map()
  const GATE = await serve(t, ({ url }, response) => held.set(url, response))
  const options = { cwd: `${import.meta.dirname}/nextjs`, env: { ...process.env, GATE, NEXT_TELEMETRY_DISABLED: '1', NO_COLOR: '1' } }
  execFileSync('node_modules/.bin/next', ['build'], options)
  const application = await startNode(t, ['node_modules/.bin/next', 'start', '-H', '127.0.0.1', '-p', '0'], options, /(http:\S+)[^]*Ready/)
  const [site, browser] = [await publish(t, application, presetRoute('nextjs')), await launch(t)]
  const [ann, bob, eve] = await Promise.all(['ann', 'bob', 'eve'].map((name) => visitor(browser, site.base, name)))
  const both = (step) => Promise.all([ann, bob].map(step))
  const product = async ({ page }) => page.getByRole('heading', { name: /^Product 1/ }).textContent()

  await t.test('the traffic mix hits', (t) =>
    assertMixHits(t, site, {
      page: (number) => [`/articles/${number}`, `Article ${number}.`],
      async getSiteCookies(visitor) {
        await visitor.post('/api/theme', {})
        assert.ok(visitor.hasCookie(/^theme$/))
      },
    }),
  )

  await t.test("a logged-in user's pages and data are theirs alone, and their scripts hit", async () => {
    const member = client(site)
    member.setCookie('session', 'subscriber')
    for (const path of ['/account', '/api/user']) {
      await assertKeptApart(site, member, [`${path}?tab=1`, `${path}?tab=2`], 'subscriber', { isShared: false })
    }
    await assertFilesHit(site, member, '/account', /^\/_next\/static\//)
  })

  await t.test("a draft is the editor's alone", async () => {
    const editor = client(site)
    await editor.post('/api/draft', {})
    await assertKeptApart(site, editor, ['/articles/11', '/articles/12'], 'The unpublished text.')
  })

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

  await t.test("a static page that the proxy guards stays guarded under the manual's rule", async () => {
    const guarded = await publish(t, application, manualRoute('Next.js'))
    await both((user) => user.visit(`${guarded.base}/members`, 'For members'))
    assert.equal((await client(guarded).get('/members')).status, 307)
  })

  await t.test('a revalidated page shows after a purge of its path', async () => {
    const load = async () => (await eve.page.goto('/products/1'), product(eve))
    const old = await load()
    await ann.visit('/account', 'Hello, ann')
    await Promise.all([ann.page.waitForResponse((response) => response.request().method() === 'POST'), ann.click('Edit the product')])
    assert.equal(await load(), old)
    const purged = await fetch(`${site.sidecar}/products/1`, { method: 'PURGE', headers: { 'purge-type': 'dir,hard' } })
    assert.equal(purged.status, 200)
    assert.notEqual(await load(), old)
  })
  assert.deepEqual([ann, bob, eve].flatMap((user) => user.faults), [])
})
