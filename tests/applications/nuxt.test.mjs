// A production build of Nuxt behind its preset.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { test } from 'node:test'
import { assertFilesHit, assertKeptApart, assertMixHits } from './checks.mjs'
import { client } from './client.mjs'
import { launch, visitor } from './harness.mjs'
import { freePort, presetRoute, publish, startNode } from './site.mjs'

async function startSite(t) {
  const [cwd, env] = [`${import.meta.dirname}/nuxt`, { ...process.env, NUXT_TELEMETRY_DISABLED: '1' }]
  execFileSync('node_modules/.bin/nuxt', ['build'], { cwd, env, stdio: 'pipe' })
  const options = { cwd, env: { HOST: '127.0.0.1', PORT: await freePort() } }
  return publish(t, await startNode(t, ['.output/server/index.mjs'], options, /Listening on (\S+)\n/), presetRoute('nuxt'))
}

test('Nuxt', { timeout: 600_000 }, async (t) => {
  const site = await startSite(t)
  const member = client(site)
  await member.post('/api/user', { name: 'member' })

  await t.test('the traffic mix hits', (t) =>
    assertMixHits(t, site, {
      page: (number) => [`/articles/${number}`, `Article ${number}.`],
      async getSiteCookies(visitor) {
        await visitor.get('/settings')
        assert.ok(visitor.hasCookie(/^theme$/))
      },
    }),
  )

  await t.test("a logged-in user's pages and data are theirs alone", async () => {
    await assertKeptApart(site, member, ['/account?tab=1', '/account?tab=2'], 'Hello, member')
    await assertKeptApart(site, member, ['/api/user?tab=1', '/api/user?tab=2'], 'member', { isShared: false })
  })

  await t.test('scripts hit for a logged-in user', () => assertFilesHit(site, member, '/account', /^\/_nuxt\//))

  await t.test('a preview is never stored', async () => {
    const [editor, reader] = [client(site), client(site)]
    for (let round = 0; round < 2; round++) {
      assert.equal((await editor.read('/?preview=true', 'A draft')).headers['x-wait0'], 'bypass')
      await reader.read('/', 'Welcome')
      await site.untilStored('/')
    }
    assert.ok((await reader.read('/', 'Welcome')).isHit)
  })

  await t.test('a client navigation and its payload hit for the next visitor', async (t) => {
    const browser = await launch(t)
    const [first, second] = await Promise.all(['first', 'second'].map((name) => visitor(browser, site.base, name)))
    for (const user of [first, second]) {
      await user.visit('/', 'Welcome')
      await user.page.waitForFunction(() => window.useNuxtApp?.().isHydrating === false)
      await user.click('Article')
      await user.sees('Article 1.')
    }
    second.assertHits(/articles\/1\/_payload\.json/)
    assert.deepEqual([...first.faults, ...second.faults], [])
  })
})
