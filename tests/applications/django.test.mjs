// Django under Gunicorn, behind the manual's recipe.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { createHash, randomBytes } from 'node:crypto'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { test } from 'node:test'
import { launch, start, startRecipe, visitor } from './harness.mjs'

async function startSite(t) {
  const env = { SITE_DATA: mkdtempSync(`${tmpdir()}/django-`), DJANGO_SETTINGS_MODULE: 'settings', DJANGO_SUPERUSER_PASSWORD: 'password' }
  t.after(() => rmSync(env.SITE_DATA, { recursive: true }))
  const [python, options] = [process.env.PYTHON, { cwd: `${import.meta.dirname}/django`, env }]
  const users = ['ann', 'bob'].map((name) => `createsuperuser --no-input --username ${name} --email ${name}@example.com`)
  for (const line of ['migrate', 'collectstatic', ...users]) execFileSync(python, ['-m', 'django', ...line.split(' ')], options)
  const gunicorn = '-m gunicorn --bind 127.0.0.1:0 --threads 4 django.core.wsgi:get_wsgi_application()'.split(' ')
  return (await start(t, [python, ...gunicorn], options, /Listening at: (\S+) /)).address
}

test('Django', { timeout: 300_000 }, async (t) => {
  const [{ base }, browser] = [await startRecipe(t, await startSite(t), 'Django'), await launch(t)]
  const [ann, bob, eve] = await Promise.all(['ann', 'bob', 'eve'].map((name) => visitor(browser, base, name)))
  const both = (step) => Promise.all([ann, bob].map(step))

  await t.test('public pages hit for the next visitor', async () => {
    for (const [path, heading] of [['/', 'Welcome, stranger'], ['/about/', 'About us']]) {
      assert.deepEqual([await ann.visit(path, heading), await bob.visit(path, heading)], ['miss', 'hit'])
    }
  })

  await t.test('each gets a CSRF token and a message of their own, and public pages still hit', () =>
    both(async (user) => {
      for (let round = 0; round < 2; round++) {
        await user.visit('/contact/', 'Contact, stranger')
        await user.page.getByLabel('Name').fill(user.name)
        await user.click('Send')
        await user.page.getByText(`Thank you, ${user.name}`).waitFor()
        await user.visit('/', 'Welcome, stranger')
        assert.equal(await user.page.locator('p').count(), 0)
      }
      assert.equal(await user.visit('/about/', 'About us'), 'hit')
    }),
  )

  await t.test('two log in and upload at once', async () => {
    await both(async (user) => {
      await user.visit('/upload/', 'Log in, stranger')
      await user.page.getByLabel('Username').fill(user.name)
      await user.page.getByLabel('Password').fill('password')
      await user.click('Send')
      await user.sees(`Upload, ${user.name}`)
      const buffer = randomBytes(8 << 20)
      await user.page.getByLabel('File').setInputFiles({ name: 'file', mimeType: 'application/octet-stream', buffer })
      await user.click('Send')
      await user.page.getByText(createHash('sha256').update(buffer).digest('hex')).waitFor()
      for (let round = 0; round < 5; round++) await user.visit('/', `Welcome, ${user.name}`)
    })
    assert.deepEqual([await eve.visit('/', 'Welcome, stranger'), await eve.visit('/', 'Welcome, stranger')], ['miss', 'hit'])
    await eve.visit('/upload/', 'Log in, stranger')
  })

  await t.test('the admin shows each their own, and its files hit', async () => {
    for (const user of [ann, bob]) await user.visit('/admin/', 'Site administration')
    bob.assertHits(/static\/admin/)
    await both(async ({ page, name, visit }) => {
      await visit('/admin/auth/group/add/', 'Add group')
      await page.getByLabel('Name:').fill(`Friends of ${name}`)
      await page.locator('[name=_save]').click()
      await page.locator('.messagelist').getByText(`Friends of ${name}`).waitFor()
      assert.equal(await page.locator('#user-tools strong').textContent(), name)
    })
    await eve.page.goto('/admin/auth/group/')
    assert.match(eve.page.url(), /admin\/login/)
  })

  await t.test('logging out ends one session', async () => {
    await ann.visit('/', 'Welcome, ann')
    await ann.click('Log out')
    await ann.sees('Welcome, stranger')
    await bob.visit('/', 'Welcome, bob')
  })
  assert.deepEqual([ann, bob, eve].flatMap((user) => user.faults).filter((fault) => !fault.endsWith('favicon.ico')), [])
})
